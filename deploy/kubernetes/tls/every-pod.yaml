apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-pod
spec:
  template:
    spec:
      containers:
        - name: dask
          volumeMounts:
            - name: tls
              mountPath: /etc/dask-tls
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: dask-schatten-tls
            defaultMode: 0440
