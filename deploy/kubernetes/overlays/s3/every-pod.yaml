# Every key of the Secret becomes a variable: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_ENDPOINT_URL...
# The scheduler has them too, because a detached job's driver runs there.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-pod
spec:
  template:
    spec:
      containers:
        - name: dask
          # A patch replaces this list whole, so the base's entry is repeated.
          envFrom:
            - configMapRef:
                name: dask-schatten
            - secretRef:
                name: dask-schatten-s3
