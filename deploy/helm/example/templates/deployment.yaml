apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      app: {{ .Release.Name | quote }}
  template:
    metadata:
      labels:
        app: {{ .Release.Name | quote }}
        {{- include "clover-sidecar.podLabels" .Subcharts.clover | nindent 8 }}
    spec:
      {{- include "clover-sidecar.serviceAccount" .Subcharts.clover | nindent 6 }}
      # The application's time to stop, and then the sidecar's.
      terminationGracePeriodSeconds: 60
      initContainers:
        {{- include "clover-sidecar.container" .Subcharts.clover | nindent 8 }}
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
      volumes:
        {{- include "clover-sidecar.volumes" .Subcharts.clover | nindent 8 }}
