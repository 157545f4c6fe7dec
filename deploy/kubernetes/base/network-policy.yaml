# Scheduler and workers run whatever they are sent, so only these pods may connect to one another.
# No ports are listed because workers choose theirs. Outgoing traffic, as to S3, is not limited.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask-schatten
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: dask-schatten
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-schatten
