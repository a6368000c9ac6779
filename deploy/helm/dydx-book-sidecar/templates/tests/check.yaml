{{- range $watcher := (include "book-sidecar.watchers" . | fromJson).all }}
{{- $context := dict "root" $ "watcher" $watcher }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $watcher.name }}-check
  namespace: {{ $.Release.Namespace }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "book-sidecar.pod" $context | nindent 2 }}
  containers:
    - {{ include "book-sidecar.program" $context | indent 6 | trim }}
      args: [check, --config=/etc/book-sidecar/config.yaml]
{{- end }}
