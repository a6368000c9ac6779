{{/* Standalone mode's pod, apart from its containers. Takes "root" and "watcher". */}}
{{- define "book-sidecar.pod" -}}
{{- $values := .root.Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
terminationGracePeriodSeconds: 10
securityContext: {{- include "book-sidecar.securityContext" (dict "root" .root "context" $values.podSecurityContext) | nindent 2 }}
{{- range $key := list "serviceAccountName" "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
{{- with $values.topologySpreadConstraints }}
topologySpreadConstraints:
  {{- $release := dict "matchLabels" (include "book-sidecar.podLabels" $.root | fromYaml) }}
  {{- range . }}
  - {{ set (deepCopy .) "labelSelector" (default $release .labelSelector) | toJson }}
  {{- end }}
{{- end }}
volumes:
  {{- include "book-sidecar.volumesWith" (dict "root" .root "claim" $values.evidence.existingClaim) | nindent 2 }}
  {{- with and .watcher.indexer (include "book-sidecar.indexerCaVolume" .root) }}
  {{- . | nindent 2 }}
  {{- end }}
  - name: config
    configMap: {name: {{ .watcher.name }}}
  {{- with .watcher.node.caSecret }}
  - name: ca
    secret:
      secretName: {{ .name | quote }}
      items: [{key: {{ .key | quote }}, path: ca.pem}]
  {{- end }}
  {{- with and .watcher.node.tokenAsFile .watcher.node.tokenSecret }}
  - name: token
    secret:
      secretName: {{ .name | quote }}
      items: [{key: {{ .key | quote }}, path: token}]
  {{- end }}
{{- end }}
