# One job on a cluster of its own, which the operator removes afterwards.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: teraeof-once
spec:
  job:
    metadata:
      labels: {app: teraeof}
    spec:
      # The operator frees the workers only once this pod has ended. Restarted, a job with bad
      # input (exit 2) or that does not converge (exit 3) never would.
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, runAsUser: 1000}
      containers:
        - name: job
          image: teraeof
          args: [teraeof, run, /job/job.toml, --json, --scheduler, "$(DASK_SCHEDULER_ADDRESS)", --workers, "8"]
          env:
            # This pod starts with the scheduler's, whose node may first have to pull the image.
            - {name: DASK_TERAEOF__PATIENCE__SCHEDULER, value: 10min}
            # The workers hold nobody else's data, so a stuck one may be restarted.
            - {name: DASK_TERAEOF__MANAGE_WORKERS, value: "True"}
          envFrom:
            - secretRef: {name: teraeof-storage}
          volumeMounts:
            - {name: job, mountPath: /job}
      volumes:
        - name: job
          configMap: {name: teraeof-job}
  cluster:
    spec:
      scheduler:
        metadata:
          labels: {app: teraeof}
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000}
          containers:
            - name: scheduler
              image: teraeof
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: teraeof-once
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 8
        metadata:
          labels: {app: teraeof}
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000}
          containers:
            - name: worker
              image: teraeof
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 16GB]
              envFrom:
                - secretRef: {name: teraeof-storage}
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {memory: 16Gi}
