apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: schatten
spec:
  scheduler:
    spec:
      <<: &pod
        automountServiceAccountToken: false
        enableServiceLinks: false
        securityContext:
          runAsNonRoot: true
          runAsUser: 10001
          runAsGroup: 10001
          fsGroup: 10001
          seccompProfile: {type: RuntimeDefault}
        volumes:
          - {name: tmp, emptyDir: {}}
      containers:
        - <<: &container
            name: dask
            image: dask-schatten
            envFrom:
              - secretRef: {name: dask-schatten-s3}
            securityContext:
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: {drop: [ALL]}
            volumeMounts:
              - {name: tmp, mountPath: /tmp}
          command: [dask, scheduler]
          args:
            - --host=0.0.0.0
            - --port=8786
            - --dashboard-address=0.0.0.0:8787
          env:
            # Dask's usual routes and its HTTP API. Without the API the operator scales through Dask's own
            # protocol, which needs the same Dask version in the operator and here.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: >-
                ["distributed.http.scheduler.api", "distributed.http.scheduler.prometheus",
                "distributed.http.scheduler.info", "distributed.http.scheduler.json",
                "distributed.http.health", "distributed.http.statics"]
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {cpu: "2", memory: 8Gi}
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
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
    service:
      # The scheduler runs whatever it is sent: never make this a NodePort or a LoadBalancer.
      type: ClusterIP
      selector:
        dask.org/cluster-name: schatten
        dask.org/component: scheduler
      # The operator looks these ports up by name.
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      <<: *pod
      containers:
        - <<: *container
          # The operator sets both DASK_ variables, and retires a worker by this name.
          command: [dask, worker]
          args:
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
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
