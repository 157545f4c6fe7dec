apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: schatten
spec:
  cluster: schatten
  # A job is planned for the workers present at its start, so keep enough of them to hold it.
  minimum: 4
  maximum: 20
