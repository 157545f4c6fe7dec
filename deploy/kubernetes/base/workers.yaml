apiVersion: apps/v1
kind: Deployment
metadata:
  name: dask-schatten-worker
spec:
  replicas: 4
  selector:
    matchLabels:
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/component: worker
    spec:
      containers:
        - name: dask
          command: [dask, worker]
          args:
            - $(DASK_SCHEDULER_ADDRESS)
            - --host=$(POD_IP)
            - --nthreads=$(CPU_LIMIT)
            - --memory-limit=$(MEMORY_LIMIT)
            - --no-dashboard
            - --dashboard-address=0.0.0.0:8788 # still serves /health
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            # Dask's limits are read from the container's, so change only `resources`.
            - name: CPU_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.cpu}}
            - name: MEMORY_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory}}
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {cpu: "2", memory: 8Gi}
          ports:
            - {name: http-health, containerPort: 8788}
          startupProbe:
            httpGet: {path: /health, port: http-health}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          # A busy event loop answers late, and a restart loses work: allow it five minutes.
          readinessProbe:
            httpGet: {path: /health, port: http-health}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
          livenessProbe:
            httpGet: {path: /health, port: http-health}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
