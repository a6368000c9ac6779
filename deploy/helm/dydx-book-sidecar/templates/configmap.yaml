{{- range $watcher := (include "book-sidecar.watchers" . | fromJson).all }}
{{- $context := dict "root" (set (omit $ "Values") "Values" $watcher.values) "watcher" $watcher }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "book-sidecar.metadata" (dict "root" $ "name" $watcher.name) | nindent 2 }}
data:
  config.yaml: |
    {{- include "book-sidecar.settings" $context | nindent 4 }}
{{- end }}
