{{/* These templates render nothing. They refuse values that would install and then not work, where the schema cannot. */}}

{{- define "book-sidecar.checkIndexer" -}}
{{- if contains "@" (default "" $.proxy) }}
{{- fail "indexer.proxy has a password in it, which anyone who can read the pod would see. Put the whole URL in a Secret, and name that in indexer.proxySecret." }}
{{- end }}
{{- if and $.caSecret $.caConfigMap }}
{{- fail "Set indexer.caSecret or indexer.caConfigMap, not both." }}
{{- end }}
{{- range $key := list "rest" "restSecret" "proxy" "proxySecret" "caSecret" "caConfigMap" }}
{{- if and (get $ $key) (not (or $.url $.urlSecret)) }}
{{- fail (printf "indexer.%s has no effect without indexer.url or indexer.urlSecret." $key) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "book-sidecar.checkMonitor" -}}
{{- $interval := include "book-sidecar.seconds" .interval | float64 }}
{{- if or (eq $interval 0.0) (gt $interval 60.0) }}
{{- fail (printf "monitor.interval is %s. It must be above 0 and at most 60s, or the alert rules miss faults." .interval) }}
{{- end }}
{{- if gt (include "book-sidecar.seconds" (default "" .scrapeTimeout) | float64) $interval }}
{{- fail "monitor.scrapeTimeout is longer than monitor.interval, so Prometheus Operator would ignore the monitor." }}
{{- end }}
{{- range .relabelings }}
{{- if has .targetLabel (splitList " " "source market side outcome kind cause reason state chain_id") }}
{{- fail (printf "monitor.relabelings sets the label %s. Prometheus would then rename the sidecar's own label of that name, which the alert rules need." .targetLabel) }}
{{- else if and (eq (default "" .targetLabel) "job") (not (contains "book-sidecar" (default "" .replacement))) }}
{{- fail "monitor.relabelings sets the label job. The alert rules find their targets by it, so set monitor.job instead." }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes "root", the thresholds as "limits", and the text of the "rules" before they are filled in. */}}
{{- define "book-sidecar.checkThresholds" -}}
{{- $values := .root.Values }}
{{- $isScraped := or $values.podMonitor.enabled $values.serviceMonitor.enabled }}
{{- $twoScrapes := ternary (mulf 2 (include "book-sidecar.seconds" $values.monitor.interval)) 0.0 $isScraped }}
{{- range $name, $value := .limits }}
{{- if regexMatch (printf `(\[|offset )\$\{%s\}` $name) $.rules }}
{{- $seconds := include "book-sidecar.seconds" $value | float64 }}
{{- $culprit := default $name (get (dict "holdFor" "downFor" "signalRange" "nodeSignalWindow") $name) }}
{{- if eq $seconds 0.0 }}
{{- fail (printf "prometheusRule.thresholds.%s must be above 0. It is used as a range, so Prometheus would reject all the rules." $culprit) }}
{{- else if and (hasSuffix "Window" $culprit) (lt $seconds $twoScrapes) }}
{{- fail (printf "prometheusRule.thresholds.%s must be at least twice monitor.interval, or its alerts have too few samples to fire." $culprit) }}
{{- end }}
{{- end }}
{{- end }}
{{- range $crossed, $window := dict "nodeCrossedSeconds" "nodeCrossedWindow" "indexerCrossedSeconds" "indexerWindow" }}
{{- if gt (get $.limits $crossed | float64) (include "book-sidecar.seconds" (get $.limits $window) | float64) }}
{{- fail (printf "prometheusRule.thresholds.%s is more than %s can hold, so its alert would never fire. To turn an alert off, use prometheusRule.alerts." $crossed $window) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "book-sidecar.checkAlertLabels" -}}
{{- $given := .Values.prometheusRule }}
{{- $taken := splitList " " "__name__ alertname job instance full_node helm_release source market kind reason" }}
{{- $sets := list (default dict $given.alertLabels) }}
{{- range $given.alerts }}{{ $sets = concat $sets (list (default dict .labels) (pick . "severity")) }}{{ end }}
{{- range $labels := $sets }}
{{- range $name, $value := $labels }}
{{- if has $name $taken }}
{{- fail (printf "prometheusRule: the label %s tells one alert from another, so it cannot be overwritten. Choose another name." $name) }}
{{- end }}
{{- if and (eq $name "namespace") ($.Values.alertmanagerConfig).enabled (ne $value $.Release.Namespace) }}
{{- fail "prometheusRule: the label namespace must be the release's, because an AlertmanagerConfig routes only the alerts of its own namespace." }}
{{- end }}
{{- include "book-sidecar.checkPrometheusTemplate" $value }}
{{- end }}
{{- end }}
{{- include "book-sidecar.checkPrometheusTemplate" $given.runbookUrl }}
{{- end }}

{{/*
Prometheus reads labels and annotations as Go templates, and rejects all the rules if it cannot parse one. Helm has the
same parser with other functions. So each function is looked up here, and the rest is parsed without being run.
*/}}
{{- define "book-sidecar.checkPrometheusTemplate" -}}
{{- $ofGo := splitList " " "and call else end eq false ge gt html if index js le len lt ne nil not or print printf println range slice true urlquery with" }}
{{- $ofPrometheus := splitList " " "args externalURL first graphLink humanize humanize1024 humanizeDuration humanizePercentage humanizeTimestamp label match parseDuration pathPrefix query reReplaceAll safeHtml sortByLabel stripDomain stripPort strvalue tableLink title toLower toTime toUpper value" }}
{{- $parseable := . }}
{{- range $action := regexFindAll `(?s)\{\{.*?\}\}` . -1 }}
{{- /* What is left without strings, variables, fields and numbers is the names of functions. */}}
{{- range $word := regexFindAll `\w+` (regexReplaceAll "\"(\\\\.|[^\"])*\"|`[^`]*`|[$.]\\w+|\\b[0-9]\\w*" $action " ") -1 }}
{{- if has $word $ofPrometheus }}
{{- $parseable = regexReplaceAll (printf `([^$.\w])%s\b` $word) $parseable "${1}print" }}
{{- else if not (has $word $ofGo) }}
{{- fail (printf "prometheusRule: Prometheus has no template function %s, and would reject all the rules for %s" $word $) }}
{{- end }}
{{- end }}
{{- end }}
{{- if contains "{{" . }}
{{- $variables := "{{ $labels := 0 }}{{ $externalLabels := 0 }}{{ $externalURL := 0 }}{{ $value := 0 }}" }}
{{- $_ := tpl (print "{{ if false }}" $variables $parseable "{{ end }}") (dict "Template" (dict "Name" "prometheusRule" "BasePath" "")) }}
{{- end }}
{{- end }}
