{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "book-sidecar.fullname" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- merge (dict) .Values.monitor.labels (include "book-sidecar.labels" . | fromYaml) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "book-sidecar.podLabels" . | nindent 6 }}
  podMetricsEndpoints:
    - {{ include "book-sidecar.endpoint" . | indent 6 | trim }}
{{- end }}
