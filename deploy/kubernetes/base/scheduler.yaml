apiVersion: apps/v1
kind: Deployment
metadata:
  name: dask-schatten-scheduler
spec:
  replicas: 1
  # Two schedulers behind one Service would split the workers between them.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/component: scheduler
    spec:
      containers:
        - name: dask
          command: [dask, scheduler]
          args:
            - --host=0.0.0.0
            - --port=8786
            - --dashboard-address=0.0.0.0:8787
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          # As much memory as the Job has, because a detached job's driver runs here.
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {cpu: "2", memory: 8Gi}
          startupProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          # A busy event loop answers late, and a restart loses work: allow it five minutes.
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
---
apiVersion: v1
kind: Service
metadata:
  name: dask-schatten-scheduler
spec:
  # The scheduler runs whatever it is sent: never make this a NodePort or a LoadBalancer.
  type: ClusterIP
  selector:
    app.kubernetes.io/component: scheduler
  ports:
    - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
    - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
