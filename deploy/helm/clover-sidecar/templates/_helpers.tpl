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

{{- define "clover-sidecar.keep" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Prune=false,Delete=false
{{- end }}

{{- define "clover-sidecar.anyAddress" -}}
{{ if .Values.ipv6 }}[::]{{ else }}0.0.0.0{{ end }}
{{- end }}

{{/* Stops a new release that would use another's grants unawares. An upgrade is never stopped. */}}
{{- define "clover-sidecar.checkGrantsAreFree" -}}
{{- $secret := .Values.config.store.secret_name }}
{{- range (lookup "v1" "ConfigMap" .Release.Namespace "").items }}
{{- $theirs := dig "data" "config.yaml" "" . | fromYaml }}
{{- if and (hasSuffix "-clover-sidecar" .metadata.name) (eq (dig "store" "secret_name" "" $theirs) $secret) }}
{{- fail (printf "%s already keeps its grants in the Secret %s. Give this release its own config.store.secret_name and secretName; or, if both serve one Clover app, set shareGrants" .metadata.name $secret) }}
{{- end }}
{{- end }}
{{- end }}
