{{- if .Values.serviceMonitor.enabled }}
{{- $name := include "book-sidecar.serviceName" (include "book-sidecar.fullname" .) }}
---
apiVersion: v1
kind: Service
metadata: {{- include "book-sidecar.metadata" (dict "root" . "name" $name) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a sidecar whose source is down has the most to say
  selector: {{- include "book-sidecar.podLabels" . | nindent 4 }}
  ports:
    - name: book-metrics
      port: {{ .Values.port }}
      targetPort: {{ .Values.port }}  # by number, as Kubernetes 1.31 does not find a native sidecar's port by name
{{- end }}
{{- $service := default dict .Values.service }}
{{- if dig "enabled" true $service }}
{{- range $watcher := (include "book-sidecar.watchers" . | fromJson).all }}
{{- $selector := include "book-sidecar.watcherLabels" (dict "root" $ "watcher" $watcher) | fromYaml }}
{{- $name := include "book-sidecar.serviceName" $watcher.name }}
---
apiVersion: v1
kind: Service
metadata: {{- include "book-sidecar.metadata" (dict "root" $ "name" $name "labels" $selector "annotations" $service.annotations) | nindent 2 }}
spec:
  publishNotReadyAddresses: true  # a bot must be able to hear that the books are not trusted, and why
  selector: {{- toYaml $selector | nindent 4 }}
  ports:
    - name: api  # not book-metrics, or a ServiceMonitor would scrape the pod twice
      port: {{ $.Values.port }}
      targetPort: {{ $.Values.port }}
{{- end }}
{{- end }}
