{{- if .Values.serviceMonitor.enabled }}
{{- if .Values.podMonitor.enabled }}{{ fail "Enable podMonitor or serviceMonitor, not both. With both, every sidecar would be scraped twice." }}{{ end }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "book-sidecar.metadata" (dict "root" . "labels" .Values.monitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "book-sidecar.selectorLabels" . | nindent 6 }}
  endpoints:
    - {{ include "book-sidecar.endpoint" . | indent 6 | trim }}
{{- end }}
