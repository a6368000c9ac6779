{{- if .Values.prometheusRule.enabled }}
{{- $given := .Values.prometheusRule }}
{{- /* Plain replacement and not tpl, which would eat Prometheus's own templates. */}}
{{- $text := include "book-sidecar.ruleSource" . }}
{{- /* `helm upgrade --reuse-values` leaves out the defaults of thresholds that the earlier chart did not have. */}}
{{- $limits := dict }}
{{- range $name, $default := .Files.Get "files/thresholds.yaml" | fromYaml }}
{{- $_ := set $limits $name (dig $name $default $given.thresholds | toString) }}
{{- end }}
{{- $down := include "book-sidecar.seconds" $limits.downFor }}
{{- $_ := set $limits "holdFor" (include "book-sidecar.duration" (mulf $down 1.5)) }}
{{- $range := addf (include "book-sidecar.seconds" $limits.nodeSignalWindow) (include "book-sidecar.seconds" $limits.nodeSignalFor) }}
{{- $_ := set $limits "signalRange" (include "book-sidecar.duration" $range) }}
{{- include "book-sidecar.checkThresholds" (dict "root" . "limits" $limits "rules" $text) }}
{{- include "book-sidecar.checkAlertLabels" . }}
{{- range $name, $value := $limits }}
{{- $text = replace (printf "${%s}" $name) $value $text }}
{{- $text = replace (printf "${seconds:%s}" $name) (include "book-sidecar.seconds" $value) $text }}
{{- end }}
{{- $groups := list }}
{{- $known := list }}
{{- $changes := default dict $given.alerts }}
{{- range $group := ($text | fromYaml).groups }}
{{- $rules := list }}
{{- range $rule := $group.rules }}
{{- if $rule.record }}
{{- $rules = append $rules $rule }}
{{- continue }}
{{- end }}
{{- $known = append $known $rule.alert }}
{{- /* So that no alert resolves for one failed scrape. */}}
{{- $_ := merge $rule (dict "keep_firing_for" (include "book-sidecar.duration" (divf $down 2))) }}
{{- $change := default dict (get $changes $rule.alert) }}
{{- $labels := merge (dict "service" "dydx-book-sidecar") (pick $change "severity") (default dict $change.labels) (default dict $given.alertLabels) $rule.labels }}
{{- if and (eq $rule.alert "BookSidecarAbsent") (not $rule.labels.problem) (dig "alertmanagerConfig" "enabled" false $.Values.AsMap) }}
{{- /* An AlertmanagerConfig sees only the alerts of its own namespace, and this one has no target to take it from. */}}
{{- $labels = merge $labels (dict "namespace" $.Release.Namespace) }}
{{- end }}
{{- $_ := set $rule "labels" $labels }}
{{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" $given.runbookUrl (lower $rule.alert)) }}
{{- with $given.grafanaUrl }}
{{- $link := printf "%s/d/book-sidecar-%s" (trimSuffix "/" .) (include "book-sidecar.dashboardOfAlert" $) }}
{{- $_ := set $rule.annotations "dashboard_url" $link }}
{{- $_ := set $rule.annotations "description" (printf "%s See %s" $rule.annotations.description $link) }}
{{- end }}
{{- if dig "enabled" true $change }}
{{- $rules = append $rules $rule }}
{{- end }}
{{- end }}
{{- $groups = append $groups (dict "name" $group.name "rules" $rules) }}
{{- end }}
{{- range $name, $_ := $changes }}
{{- if not (has $name $known) }}{{ fail (printf "prometheusRule.alerts: there is no alert named %s. docs/runbook.md lists them." $name) }}{{ end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "book-sidecar.metadata" (dict "root" . "labels" $given.labels) | nindent 2 }}
spec:
  {{- toYaml (dict "groups" $groups) | nindent 2 }}
{{- end }}
