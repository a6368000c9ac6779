{{- if .Values.networkPolicy.enabled }}
{{- if eq .Values.mode "sidecar" }}{{ fail "networkPolicy is for standalone mode: in the node's pod it would cut off the node" }}{{ end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "book-sidecar.fullname" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "book-sidecar.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "book-sidecar.selectorLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: book-metrics}]
      from: {{- default (list (dict "podSelector" dict)) .Values.networkPolicy.from | toYaml | nindent 8 }}
  {{- with .Values.networkPolicy.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
