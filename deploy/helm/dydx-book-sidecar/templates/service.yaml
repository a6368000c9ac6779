{{- if .Values.serviceMonitor.enabled }}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "book-sidecar.fullname" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "book-sidecar.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a sidecar whose source is down has the most to say
  selector: {{- include "book-sidecar.podLabels" . | nindent 4 }}
  ports:
    - name: book-metrics
      port: {{ .Values.port }}
      targetPort: {{ .Values.port }}  # by number, as Kubernetes 1.31 does not find a native sidecar's port by name
{{- end }}
