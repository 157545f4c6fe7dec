# Mutual TLS, from the Secret dask-schatten-tls with keys ca.crt, tls.crt and tls.key.
# Every pod has every role's settings: the scheduler is a client when it runs a detached job's driver.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: dask-schatten
    behavior: merge
    literals:
      - DASK_SCHEDULER_ADDRESS=tls://dask-schatten-scheduler:8786
      - DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
      - DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
      - DASK_DISTRIBUTED__COMM__TLS__CA_FILE=/etc/dask-tls/ca.crt
      - DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT=/etc/dask-tls/tls.crt
      - DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY=/etc/dask-tls/tls.key
      - DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT=/etc/dask-tls/tls.crt
      - DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY=/etc/dask-tls/tls.key
      - DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=/etc/dask-tls/tls.crt
      - DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY=/etc/dask-tls/tls.key
patches:
  - path: every-pod.yaml
    target:
      kind: Deployment|Job
