apiVersion: batch/v1
kind: Job
metadata:
  name: dask-schatten
spec:
  template:
    spec:
      containers:
        - name: dask
          # Any option of `dask-schatten approximate` may follow.
          args: [/data/A.zarr, /data/result.zarr, -k, "20"]
