apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - claim.yaml
images:
  - name: dask-schatten
    newName: dask-schatten # the name under which you pushed the image
    newTag: 0.3.0
patches:
  - path: job.yaml
  - path: every-pod.yaml
    target:
      kind: Deployment|Job
