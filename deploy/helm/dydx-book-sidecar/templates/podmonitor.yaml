{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "book-sidecar.metadata" (dict "root" . "labels" .Values.monitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "book-sidecar.podLabels" . | nindent 6 }}
  podMetricsEndpoints:
    - {{ include "book-sidecar.endpoint" . | indent 6 | trim }}
{{- end }}
