{{- range $watcher := (include "book-sidecar.watchers" . | fromJson).all }}
{{- $context := dict "root" (set (omit $ "Values") "Values" $watcher.values) "watcher" $watcher }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "book-sidecar.metadata" (dict "root" $ "name" $watcher.name) | nindent 2 }}
spec:
  # Each pod is a subscription that the node pays for, so there are never two.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels: {{- include "book-sidecar.watcherLabels" $context | nindent 6 }}
  template:
    metadata:
      {{- $selected := merge (include "book-sidecar.watcherLabels" $context | fromYaml) (include "book-sidecar.podLabels" $ | fromYaml) }}
      labels: {{- include "book-sidecar.standalonePodLabels" (merge (dict "selected" $selected) $context) | nindent 8 }}
      annotations:
        checksum/config: {{ include "book-sidecar.settings" $context | sha256sum | quote }}
        {{- with $.Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "book-sidecar.pod" $context | nindent 6 }}
      containers:
        - {{ include "book-sidecar.program" $context | indent 10 | trim }}
          args:
            - run
            - --config=/etc/book-sidecar/config.yaml
            - {{ printf "--listen=%s:%v" $.Values.listenHost $.Values.port | quote }}
          {{- include "book-sidecar.serving" $context.root | nindent 10 }}
          {{- with include "book-sidecar.timedProbe" (dict "web" $.Values.web "path" "/readyz" "defaults" (dict "timeoutSeconds" 5) "given" $watcher.values.readinessProbe) }}
          readinessProbe: {{- . | nindent 12 }}
          {{- end }}
{{- end }}
