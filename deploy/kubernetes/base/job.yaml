apiVersion: batch/v1
kind: Job
metadata:
  name: dask-schatten
  labels:
    app.kubernetes.io/component: job
spec:
  # Each new pod goes on from the last finished pass.
  backoffLimit: 6
  podFailurePolicy:
    rules:
      # 2 is wrong usage, and 3 a result that was written but did not converge. A retry helps neither.
      - action: FailJob
        onExitCodes: {containerName: dask, operator: In, values: [2, 3]}
      # Preemption and eviction do not count as tries.
      - action: Ignore
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
  template:
    metadata:
      labels:
        app.kubernetes.io/component: job
    spec:
      restartPolicy: Never
      # On SIGTERM the driver waits up to 30 s for running tasks to stop.
      terminationGracePeriodSeconds: 60
      containers:
        - name: dask
          # An overlay gives IN, OUT and -k as `args`.
          command:
            - dask-schatten
            - approximate
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --resume
          env:
            # This pod may start before the scheduler's.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 300s}
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {cpu: "2", memory: 8Gi}
