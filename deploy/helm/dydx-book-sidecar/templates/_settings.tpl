{{/* The program's settings as YAML. Takes "root" and "watcher". */}}
{{- define "book-sidecar.settings" -}}
{{- $values := .root.Values }}
{{- $node := .watcher.node }}
{{- $settings := omit (deepCopy $values.settings) "max_orders" }}
{{- with $node.address }}{{ $_ := set $settings "node" . }}{{ end }}
{{- with $node.websocket }}{{ $_ := set $settings "node_websocket" . }}{{ end }}
{{- with $node.tls }}{{ $_ := set $settings "node_tls" . }}{{ end }}
{{- with $node.tokenHeader }}{{ $_ := set $settings "node_token_header" . }}{{ end }}
{{- if $node.caSecret }}{{ $_ := set $settings "node_ca_file" "/etc/book-sidecar-ca/ca.pem" }}{{ end }}
{{- if $node.tokenAsFile }}
{{- $_ := required "nodes: an entry with tokenAsFile needs a tokenSecret too." $node.tokenSecret }}
{{- $_ := set $settings "node_token_file" "/etc/book-sidecar-token/token" }}
{{- end }}
{{- with .watcher.markets }}{{ $_ := set $settings "markets" . }}{{ end }}
{{- include "book-sidecar.checkIndexer" $values.indexer }}
{{- if .watcher.indexer }}
{{- range $key, $setting := dict "url" "indexer" "rest" "indexer_rest" "proxy" "indexer_proxy" }}
{{- with get $values.indexer $key }}{{ $_ := set $settings $setting . }}{{ end }}
{{- end }}
{{- if include "book-sidecar.indexerCaVolume" .root }}
{{- $_ := set $settings "indexer_ca_file" "/etc/book-sidecar-indexer-ca/ca.pem" }}
{{- end }}
{{- end }}
{{- if ($values.web).existingSecret }}
{{- $_ := set $settings "web_config_file" (printf "/etc/book-sidecar-web/%s" (default "web-config.yml" $values.web.key)) }}
{{- else if or ($values.web).tls ($values.web).clientCertificates }}
{{- fail "web.tls and web.clientCertificates only describe the file in web.existingSecret, so set that too." }}
{{- end }}
{{- if $values.evidence.enabled }}
{{- $_ := set $settings "data_dir" "/var/lib/book-sidecar" }}
{{- $_ := set $settings "flight_memory" $values.evidence.flightMemory }}
{{- $_ := set $settings "flight_disk" $values.evidence.flightDisk }}
{{- $_ := set $settings "flight_interval" $values.evidence.flightInterval }}
{{- end }}
{{- toYaml $settings }}
{{- end }}

{{/* A setting as the text of a variable. A list is JSON if a ticker in it would otherwise be split. */}}
{{- define "book-sidecar.text" -}}
{{- if and (kindIs "slice" .) (regexMatch "[,;\\s]" (join "" .)) }}{{ toJson . }}{{ else }}{{ join "," . }}{{ end }}
{{- end }}

{{/* The most orders that fit in the memory limit, whatever they are like; docs/limits.md has the rule. */}}
{{- define "book-sidecar.maxOrders" -}}
{{ include "book-sidecar.maxOrdersBy" (dict "Values" .Values "node" dict) }}
{{- end }}

{{- define "book-sidecar.maxOrdersBy" -}}
{{- $limit := dig "limits" "memory" "" (default dict .Values.resources) }}
{{- if .Values.settings.max_orders }}
{{- int .Values.settings.max_orders }}
{{- else if $limit }}
{{- $fixed := addf 170 (divf (include "book-sidecar.bytes" (ternary .Values.evidence.flightMemory 0 .Values.evidence.enabled)) 1048576) }}
{{- $spare := subf (divf (include "book-sidecar.bytes" $limit) 1048576) $fixed }}
{{- mulf $spare (ternary 450 200 (empty .node.websocket)) | floor | int | max 10000 | min 10000000 }}
{{- end }}
{{- end }}

{{/* A Kubernetes quantity, or one of our sizes, as a number. */}}
{{- define "book-sidecar.bytes" -}}
{{- $text := toString . | trimSuffix "B" }}
{{- $unit := regexFind "[kKMGT]i?$" $text }}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- mulf (trimSuffix $unit $text) (get $units $unit) }}
{{- end }}
