apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - job.yaml
  - network-policy.yaml
images:
  - name: dask-schatten
    newName: dask-schatten # the name under which you pushed the image
    newTag: 0.3.0
