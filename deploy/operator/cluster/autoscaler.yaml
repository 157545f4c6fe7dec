apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: schatten
spec:
  cluster: schatten
  minimum: 4
  maximum: 20
