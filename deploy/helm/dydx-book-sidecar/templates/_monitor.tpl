{{/* What both monitors share. An instance is named so that it stays the same when its pod is replaced. */}}
{{- define "book-sidecar.endpoint" -}}
{{- include "book-sidecar.checkMonitor" .Values.monitor -}}
port: book-metrics
interval: {{ .Values.monitor.interval }}
{{- with .Values.monitor.scrapeTimeout }}
scrapeTimeout: {{ . }}
{{- end }}
{{- if or (.Values.web).tls (.Values.web).clientCertificates }}
scheme: https
{{- end }}
{{- range $key := list "basicAuth" "tlsConfig" }}
{{- with get $.Values.monitor $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
relabelings:
  - targetLabel: job
    replacement: {{ .Values.monitor.job | quote }}
  - targetLabel: instance
    sourceLabels: [{{ ternary "__meta_kubernetes_pod_name" "__meta_kubernetes_pod_label_book_sidecar_watcher" (eq .Values.mode "sidecar") }}]
  - targetLabel: full_node
    sourceLabels: [{{ ternary "__meta_kubernetes_pod_name" "__meta_kubernetes_pod_label_book_sidecar_node" (eq .Values.mode "sidecar") }}]
  {{- if eq .Values.mode "sidecar" }}
  {{- /* The rules give a pod more time while it is in its init containers, where a node may be restoring a snapshot. */}}
  - targetLabel: pod_phase
    sourceLabels: [__meta_kubernetes_pod_phase]
    regex: Pending
    replacement: Pending
  {{- else }}
  {{- /* Without this, the instances of two releases can have the same labels, and one would hide the other's death. */}}
  - targetLabel: helm_release
    replacement: {{ .Release.Name | quote }}
  {{- end }}
  {{- with .Values.monitor.relabelings }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with .Values.monitor.metricRelabelings }}
metricRelabelings: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
