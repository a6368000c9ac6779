{{- if .Values.prometheusRule.enabled }}
{{- /* Plain replacement and not tpl, which would eat Prometheus's own templates. */}}
{{- $rules := .Files.Get "files/rules.yaml" | replace "${runbookUrl}" .Values.prometheusRule.runbookUrl }}
{{- range $name, $value := .Values.prometheusRule.thresholds }}
{{- $rules = replace (printf "${%s}" $name) (toString $value) $rules }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "book-sidecar.fullname" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- merge (dict) .Values.prometheusRule.labels (include "book-sidecar.labels" . | fromYaml) | toYaml | nindent 4 }}
spec:
  {{- regexReplaceAll "(?m)^#.*\n" $rules "" | trim | nindent 2 }}
{{- end }}
