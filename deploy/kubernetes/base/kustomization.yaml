# Has no storage, input or output: apply one of ../overlays.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - scheduler.yaml
  - workers.yaml
  - job.yaml
  - network-policy.yaml
labels:
  - pairs:
      app.kubernetes.io/name: dask-schatten
    includeSelectors: true
configMapGenerator:
  - name: dask-schatten
    literals:
      - DASK_SCHEDULER_ADDRESS=tcp://dask-schatten-scheduler:8786
patches:
  - path: every-pod.yaml
    target:
      kind: Deployment|Job
