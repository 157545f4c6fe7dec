apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dask-schatten-data
spec:
  # Pods on every node read and write it. Add a storageClassName if the default class cannot do that.
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
