# Uses a grant that is already in the store, and completes when its own container exits.
apiVersion: batch/v1
kind: Job
metadata:
  name: export-orders
  labels:
    clover-sidecar/inject: "true"
spec:
  backoffLimit: 2
  template:
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
      containers:
        - name: app
          image: docker.io/curlimages/curl:8.11.1
          command: [curl, -sS, --fail-with-body, -w, '\n', "localhost:4380/v3/merchants/current/orders"]
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
