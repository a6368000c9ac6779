{{/* A Prometheus duration, such as 1m30s, in seconds. */}}
{{- define "book-sidecar.seconds" -}}
{{- $total := 0.0 }}
{{- range $part := regexFindAll "[0-9]+(ms|s|m|h|d)" . -1 }}
{{- $unit := get (dict "ms" 0.001 "s" 1 "m" 60 "h" 3600 "d" 86400) (regexFind "[a-z]+" $part) }}
{{- $total = addf $total (mulf (regexFind "[0-9]+" $part) $unit) }}
{{- end }}
{{- $total }}
{{- end }}

{{/* Seconds as a Prometheus duration, rounded up. */}}
{{- define "book-sidecar.duration" -}}
{{- $seconds := ceil . | int }}
{{- if mod $seconds 60 }}{{ $seconds }}s{{ else }}{{ div $seconds 60 }}m{{ end }}
{{- end }}

{{/* The rest of a dashboard's URL, as a template for Prometheus to fill in. */}}
{{- define "book-sidecar.dashboardOfAlert" -}}
{{- `{{ if $labels.market }}market?var-market={{ $labels.market | urlquery }}&{{ else }}fleet?{{ end }}` }}
{{- `{{ with $labels.job }}var-job={{ . | urlquery }}{{ end }}` }}
{{- /* An alert about a whole node has the node's name, which is no sidecar's if the node has shards. */}}
{{- `{{ if and $labels.instance (or $labels.market (ne $labels.instance $labels.full_node)) }}` }}
{{- `&var-instance={{ $labels.instance | urlquery }}{{ end }}` }}
{{- end }}

{{/* Alertmanager's matchers, such as severity="critical", as an AlertmanagerConfig spells them. JSON under "all". */}}
{{- define "book-sidecar.matchers" -}}
{{- $all := list }}
{{- range . }}
{{- $value := regexFind "\".*\"" . | trimAll "\"" }}
{{- $all = append $all (dict "name" (regexFind "^[a-z_]+" .) "matchType" (regexFind "[=!]~|!?=" .) "value" $value) }}
{{- end }}
{{- toJson (dict "all" $all) }}
{{- end }}

{{/* One of Alertmanager's routes, and those under it, likewise. */}}
{{- define "book-sidecar.route" -}}
{{- $route := dict "matchers" (include "book-sidecar.matchers" .matchers | fromJson).all }}
{{- $names := dict "receiver" "receiver" "group_by" "groupBy" "group_wait" "groupWait" "group_interval" "groupInterval" "repeat_interval" "repeatInterval" }}
{{- range $key, $name := $names }}
{{- with get $ $key }}{{ $_ := set $route $name . }}{{ end }}
{{- end }}
{{- range .routes }}
{{- $_ := set $route "routes" (append (default list $route.routes) (include "book-sidecar.route" . | fromJson)) }}
{{- end }}
{{- toJson $route }}
{{- end }}

{{/* The text of files/rules.yaml with its shorthands expanded, before the thresholds are filled in. */}}
{{- define "book-sidecar.ruleSource" -}}
{{- $text := .Files.Get "files/rules.yaml" }}
{{- $shorthands := ($text | fromYaml).shorthands }}
{{- $net := get (default dict .Values.prometheusRule.alerts) "NodeBooksUntrusted" | default dict }}
{{- $_ := set $shorthands "page" (default "critical" $net.severity) }}
{{- $text = splitList "\ngroups:\n" $text | last | printf "groups:\n%s" }}
{{- /* A shorthand may use others, four deep. */}}
{{- range until 4 }}
{{- range $name, $meaning := $shorthands }}
{{- $text = replace (printf "${%s}" $name) $meaning $text }}
{{- end }}
{{- end }}
{{- $text }}
{{- end }}
