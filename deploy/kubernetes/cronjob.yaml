# The job every night, on the cluster of cluster.yaml. A retry resumes from the checkpoint.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: teraeof-nightly
spec:
  schedule: "0 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 6
      podFailurePolicy:
        rules:
          # Bad input (2) and a fit that does not converge (3) would only happen again.
          - action: FailJob
            onExitCodes: {containerName: job, operator: In, values: [2, 3]}
      template:
        metadata:
          labels: {app: teraeof}
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, runAsUser: 1000}
          containers:
            - name: job
              image: teraeof
              args: [teraeof, run, /job/job.toml, --json, --scheduler, "tcp://teraeof-scheduler:8786", --workers, "8"]
              envFrom:
                - secretRef: {name: teraeof-storage}
              volumeMounts:
                - {name: job, mountPath: /job}
          volumes:
            - name: job
              configMap: {name: teraeof-job}
