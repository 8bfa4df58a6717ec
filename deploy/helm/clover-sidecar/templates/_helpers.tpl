{{/* Leaves room for "-connect" in a Service's 63 characters. */}}
{{- define "clover-sidecar.name" -}}
{{ .Release.Name | trunc 40 | trimSuffix "-" }}-clover-sidecar
{{- end }}

{{- define "clover-sidecar.accountName" -}}
{{ .Values.serviceAccountName | default (include "clover-sidecar.name" .) }}
{{- end }}

{{/* Each of these two is empty for "no". */}}
{{- define "clover-sidecar.hasService" -}}
{{ if or .Values.service.enabled .Values.ingress.host }}yes{{ end }}
{{- end }}

{{- define "clover-sidecar.usesCluster" -}}
{{ if eq .Values.config.store.kind "kubernetes" }}yes{{ end }}
{{- end }}
