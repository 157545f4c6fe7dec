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
          args: ["s3://my-bucket/A.zarr", "s3://my-bucket/result.zarr", -k, "20"]
