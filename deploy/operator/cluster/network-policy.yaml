# Only this cluster's pods, and the operator, may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: schatten
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: schatten
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: schatten
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator # where you installed the operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - port: tcp-comm
        - port: http-dashboard
