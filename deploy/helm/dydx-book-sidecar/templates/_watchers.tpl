{{/*
Standalone mode's Deployments, as JSON under "all": one for each node, or for each of its shards. Each has under
"values" the chart's values, with those that its node and its shard set for themselves.
*/}}
{{- define "book-sidecar.watchers" -}}
{{- $all := list }}
{{- $names := list }}
{{- range $node := ternary .Values.nodes list (eq .Values.mode "standalone") }}
{{- $indexer := and (or $.Values.indexer.url $.Values.indexer.urlSecret) (dig "indexer" true $node) | empty | not }}
{{- if not (or $node.address $indexer) }}
{{- fail (printf "nodes: the entry %s has no address and no Indexer, so it would watch nothing. Give it an address, or set indexer.url." $node.name) }}
{{- end }}
{{- range $shard := default (list dict) $node.shards }}
{{- $watcher := compact (list $node.name $shard.name) | join "-" }}
{{- if has $watcher $names }}
{{- fail (printf "nodes: the name %s is used twice. Each entry and each shard needs its own." $watcher) }}
{{- end }}
{{- $names = append $names $watcher }}
{{- $name := printf "%s-%s" (include "book-sidecar.fullname" $) $watcher }}
{{- $values := deepCopy $.Values.AsMap }}
{{- range $entry := list $node $shard }}
{{- $_ := mergeOverwrite $values (pick $entry "resources" "evidence" "livenessProbe" "readinessProbe" | deepCopy) }}
{{- range $key, $placement := pick $entry "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "priorityClassName" }}
{{- $_ := set $values $key $placement }}
{{- end }}
{{- end }}
{{- $all = append $all (dict "name" $name "watcher" $watcher "node" $node "markets" $shard.markets "indexer" $indexer "values" $values) }}
{{- end }}
{{- end }}
{{- toJson (dict "all" $all) }}
{{- end }}
