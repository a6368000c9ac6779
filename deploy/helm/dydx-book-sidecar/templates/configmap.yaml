{{- range $watcher := (include "book-sidecar.watchers" . | fromJson).all }}
{{- $context := dict "root" $ "watcher" $watcher }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $watcher.name }}
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "book-sidecar.labels" $ | nindent 4 }}
data:
  config.yaml: |
    {{- include "book-sidecar.settings" $context | nindent 4 }}
{{- end }}
