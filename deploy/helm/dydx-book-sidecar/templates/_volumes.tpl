{{/*
The volumes for a node's pod, as list items. The emptyDir has no sizeLimit, because going over one would evict the
whole pod, with the node in it. The program keeps within its own limits.
*/}}
{{- define "book-sidecar.volumes" -}}
{{ include "book-sidecar.volumesWith" (dict "root" . "claim" .Values.evidence.existingClaim) }}
{{- with include "book-sidecar.indexerCaVolume" . }}
{{ . }}
{{- end }}
{{- end }}

{{/* The volume with the CA to trust for the Indexer, as one list item, or nothing if no CA is given. */}}
{{- define "book-sidecar.indexerCaVolume" -}}
{{- with .Values.indexer.caSecret -}}
- name: book-sidecar-indexer-ca
  secret: {secretName: {{ quote .name }}, items: [{key: {{ quote .key }}, path: ca.pem}]}
{{- end }}
{{- with .Values.indexer.caConfigMap -}}
- name: book-sidecar-indexer-ca
  configMap: {name: {{ quote .name }}, items: [{key: {{ quote .key }}, path: ca.pem}]}
{{- end }}
{{- end }}

{{- define "book-sidecar.volumesWith" -}}
- name: book-sidecar-data
  {{- if .claim }}
  persistentVolumeClaim: {claimName: {{ .claim | quote }}}
  {{- else }}
  emptyDir: {}
  {{- end }}
{{- with (.root.Values.web).existingSecret }}
- name: book-sidecar-web
  secret: {secretName: {{ quote . }}}
{{- end }}
{{- with .root.Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}
