{{- $config := deepCopy .Values.config }}
{{- if .Values.appSecret }}
{{- $config = merge $config (dict "clover" (dict "app_secret_file" "app-secret")) }}
{{- end }}
{{- with .Values.ingress.host }}
{{- $config = merge $config (dict "connect" (dict "public_url" (print "https://" .))) }}
{{- end }}
{{- if and .Values.service.enabled (not (dig "connect" "public_url" "" $config)) }}
{{- fail "service.enabled needs config.connect.public_url, or browsers are sent to localhost" }}
{{- end }}
{{- if and (include "clover-sidecar.usesCluster" .) .Release.IsInstall (not .Values.shareGrants) }}
{{- include "clover-sidecar.checkGrantsAreFree" . }}
{{- end }}
{{- if not (include "clover-sidecar.usesCluster" .) }}
{{- $_ := unset $config.store "secret_name" }}
{{- end }}
{{- if eq $config.store.kind "memory" }}
{{- $_ := unset $config.store "key_file" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "clover-sidecar.name" . }}
data:
  config.yaml: |
    {{- toYaml $config | nindent 4 }}
