{{- /* This file renders nothing. It refuses values that the schema cannot judge. */}}
{{- $indexer := .Values.indexer }}
{{- if contains "@" (default "" $indexer.proxy) }}
{{- fail "indexer.proxy has a password in it, which anyone who can read the pod would see. Put the whole URL in a Secret, and name that in indexer.proxySecret." }}
{{- end }}
{{- if and $indexer.caSecret $indexer.caConfigMap }}
{{- fail "Set indexer.caSecret or indexer.caConfigMap, not both." }}
{{- end }}
{{- range $key := list "rest" "restSecret" "proxy" "proxySecret" "caSecret" "caConfigMap" }}
{{- if and (get $indexer $key) (not (or $indexer.url $indexer.urlSecret)) }}
{{- fail (printf "indexer.%s has no effect without indexer.url or indexer.urlSecret." $key) }}
{{- end }}
{{- end }}
