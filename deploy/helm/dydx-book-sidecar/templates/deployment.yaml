{{- range $watcher := (include "book-sidecar.watchers" . | fromJson).all }}
{{- $context := dict "root" $ "watcher" $watcher }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $watcher.name }}
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "book-sidecar.labels" $ | nindent 4 }}
spec:
  # Each pod is a subscription that the node pays for, so there are never two.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "book-sidecar.selectorLabels" $ | nindent 6 }}
      book-sidecar/watcher: {{ $watcher.watcher | quote }}
  template:
    metadata:
      labels:
        {{- include "book-sidecar.labels" $ | nindent 8 }}
        book-sidecar/watcher: {{ $watcher.watcher | quote }}
        book-sidecar/node: {{ $watcher.node.name | quote }}
        {{- with $.Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        checksum/config: {{ include "book-sidecar.settings" $context | sha256sum | quote }}
        {{- with $.Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "book-sidecar.pod" (set $context "claim" $.Values.evidence.existingClaim) | nindent 6 }}
      containers:
        - {{ include "book-sidecar.program" $context | indent 10 | trim }}
          args:
            - run
            - --config=/etc/book-sidecar/config.yaml
            - {{ printf "--listen=%s:%v" $.Values.listenHost $.Values.port | quote }}
          {{- include "book-sidecar.serving" $ | nindent 10 }}
          readinessProbe:
            {{ include "book-sidecar.probe" (dict "web" $.Values.web "path" "/readyz") }}
            timeoutSeconds: 5
{{- end }}
