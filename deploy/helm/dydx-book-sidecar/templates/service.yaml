{{- if .Values.serviceMonitor.enabled }}
apiVersion: v1
kind: Service
metadata: {{- include "book-sidecar.metadata" (dict "root" .) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a sidecar whose source is down has the most to say
  selector: {{- include "book-sidecar.podLabels" . | nindent 4 }}
  ports:
    - name: book-metrics
      port: {{ .Values.port }}
      targetPort: {{ .Values.port }}  # by number, as Kubernetes 1.31 does not find a native sidecar's port by name
{{- end }}
