apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
  labels:
    clover-sidecar/inject: "true"
spec:
  replicas: 1
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      # The application's time to stop, and then the sidecar's.
      terminationGracePeriodSeconds: 60
      containers:
        - name: app
          image: docker.io/curlimages/curl:8.11.1
          command:
            - sh
            - -c
            - trap exit TERM; while :; do curl -sS localhost:4380/v3/merchants/current; echo; sleep 30 & wait; done
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
