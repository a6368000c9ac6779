{{- with .Values.alertmanagerConfig }}
{{- if .enabled }}
{{- if not (omit (default dict .pager) "name" | values | compact) }}
{{- fail "alertmanagerConfig.pager has no integration, so pages would go nowhere. Give it one, such as pagerdutyConfigs." }}
{{- end }}
{{- $shipped := $.Files.Get "files/alertmanager.yml" | fromYaml }}
apiVersion: monitoring.coreos.com/v1alpha1
kind: AlertmanagerConfig
metadata: {{- include "book-sidecar.metadata" (dict "root" $ "labels" .labels) | nindent 2 }}
spec:
  route: {{ include "book-sidecar.route" (first $shipped.route.routes) }}
  receivers:
    {{- list (merge (dict "name" "pager") .pager) (merge (dict "name" "chat") (default dict .chat)) | toYaml | nindent 4 }}
  inhibitRules:
    {{- range $shipped.inhibit_rules }}
    - sourceMatch: {{ (include "book-sidecar.matchers" .source_matchers | fromJson).all | toJson }}
      targetMatch: {{ (include "book-sidecar.matchers" .target_matchers | fromJson).all | toJson }}
      equal: {{ toJson .equal }}
    {{- end }}
{{- end }}
{{- end }}
