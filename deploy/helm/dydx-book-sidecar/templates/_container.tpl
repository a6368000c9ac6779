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
{{- $_ := required "nodes: tokenAsFile needs a tokenSecret" $node.tokenSecret }}
{{- $_ := set $settings "node_token_file" "/etc/book-sidecar-token/token" }}
{{- end }}
{{- with .watcher.markets }}{{ $_ := set $settings "markets" . }}{{ end }}
{{- if and .watcher.indexer $values.indexer.url }}{{ $_ := set $settings "indexer" $values.indexer.url }}{{ end }}
{{- if ($values.web).existingSecret }}
{{- $_ := set $settings "web_config_file" (printf "/etc/book-sidecar-web/%s" (default "web-config.yml" $values.web.key)) }}
{{- else if or ($values.web).tls ($values.web).clientCertificates }}
{{- fail "web.tls and web.clientCertificates need web.existingSecret" }}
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

{{/* What every container of ours has. Takes "root" and "watcher". */}}
{{- define "book-sidecar.program" -}}
{{- $values := .root.Values }}
{{- $inNodePod := eq $values.mode "sidecar" }}
{{- $env := list }}
{{- with and (not .watcher.node.tokenAsFile) .watcher.node.tokenSecret }}
{{- $env = append $env (dict "name" "BOOK_SIDECAR_NODE_TOKEN" "valueFrom" (dict "secretKeyRef" .)) }}
{{- end }}
{{- with and .watcher.indexer $values.indexer.urlSecret }}
{{- /* In the node's pod, a missing Secret must not keep the pod from becoming ready. */}}
{{- $env = append $env (dict "name" "BOOK_SIDECAR_INDEXER" "valueFrom" (dict "secretKeyRef" (merge (dict "optional" $inNodePod) .))) }}
{{- end }}
{{- /* Settings are variables and not flags, so that `book-sidecar check` in the pod sees the same ones as `run`.
An older image also ignores a variable that it does not know, which is why max_orders is one in both modes. */}}
{{- $variables := dict "max_orders" (include "book-sidecar.maxOrdersBy" (dict "Values" $values "node" .watcher.node)) }}
{{- if $inNodePod }}
{{- $variables = merge $variables (include "book-sidecar.settings" . | fromYaml) }}
{{- else }}
{{- $_ := set $variables "config" "/etc/book-sidecar/config.yaml" }}
{{- end }}
{{- $taken := list }}
{{- range concat $env $values.extraEnv }}{{ $taken = append $taken .name }}{{ end }}
{{- range $key, $value := $variables }}
{{- $name := printf "BOOK_SIDECAR_%s" (upper $key) }}
{{- $text := include "book-sidecar.text" $value }}
{{- if and $text (not (has $name $taken)) }}{{ $env = append $env (dict "name" $name "value" $text) }}{{ end }}
{{- end }}
{{- if and $inNodePod $values.evidence.existingClaim }}
{{- $env = append $env (dict "name" "EVIDENCE_POD" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name"))) }}
{{- end }}
{{- $image := $values.image -}}
name: book-sidecar
image: "{{ $image.repository }}{{ if $image.digest }}@{{ $image.digest }}{{ else }}:{{ default .root.Chart.AppVersion $image.tag }}{{ end }}"
imagePullPolicy: {{ $image.pullPolicy }}
{{- with concat $env $values.extraEnv }}
env: {{- toYaml . | nindent 2 }}
{{- end }}
resources: {{- toYaml $values.resources | nindent 2 }}
securityContext: {{- toYaml $values.securityContext | nindent 2 }}
volumeMounts:
  - name: book-sidecar-data
    mountPath: /var/lib/book-sidecar
    {{- if and $inNodePod $values.evidence.existingClaim }}
    subPathExpr: $(EVIDENCE_POD)
    {{- else if $values.evidence.existingClaim }}
    subPath: {{ .watcher.name }}
    {{- end }}
  {{- if not $inNodePod }}
  - {name: config, mountPath: /etc/book-sidecar, readOnly: true}
  {{- end }}
  {{- if .watcher.node.caSecret }}
  - {name: ca, mountPath: /etc/book-sidecar-ca, readOnly: true}
  {{- end }}
  {{- if .watcher.node.tokenAsFile }}
  - {name: token, mountPath: /etc/book-sidecar-token, readOnly: true}
  {{- end }}
  {{- if ($values.web).existingSecret }}
  - {name: book-sidecar-web, mountPath: /etc/book-sidecar-web, readOnly: true}
  {{- end }}
  {{- with $values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* Takes "web" and "path". The kubelet has neither a password nor a certificate. */}}
{{- define "book-sidecar.probe" -}}
{{- if (.web).clientCertificates -}}
tcpSocket: {port: book-metrics}
{{- else -}}
httpGet: {path: {{ if (.web).existingSecret }}/healthz{{ else }}{{ .path }}{{ end }}, port: book-metrics{{ if (.web).tls }}, scheme: HTTPS{{ end }}}
{{- end }}
{{- end }}

{{/* A whole probe, or nothing if it is turned off. Takes "web", "path", and the "defaults" and "given" settings. */}}
{{- define "book-sidecar.timedProbe" -}}
{{- $given := default dict .given }}
{{- if dig "enabled" true $given }}
{{- include "book-sidecar.probe" . }}
{{ mergeOverwrite .defaults (omit $given "enabled") | toYaml }}
{{- end }}
{{- end }}

{{/* /healthz asks nothing of any source. The probe is patient because a restart leaves the pod unready for a moment. */}}
{{- define "book-sidecar.serving" -}}
ports:
  - name: book-metrics
    containerPort: {{ .Values.port }}
{{- $timing := dict "periodSeconds" 30 "timeoutSeconds" 10 "failureThreshold" 5 }}
{{- with include "book-sidecar.timedProbe" (dict "web" .Values.web "path" "/healthz" "defaults" $timing "given" .Values.livenessProbe) }}
livenessProbe: {{- . | nindent 2 }}
{{- end }}
{{- end }}

{{/*
The container for a full node's pod, as one list item. It has no readiness probe, which would take the
node out of its Services, and takes its settings as variables, so that it needs no ConfigMap to start.
*/}}
{{- define "book-sidecar.container" -}}
{{- if not .Values.sidecar.native }}{{ include "book-sidecar.inNodePod" . }}{{ end }}
{{- end }}

{{/* The same as an item of initContainers. Of the two templates, sidecar.native decides which renders anything. */}}
{{- define "book-sidecar.initContainer" -}}
{{- if .Values.sidecar.native }}
{{- include "book-sidecar.inNodePod" . }}
  restartPolicy: Always
{{- end }}
{{- end }}

{{- define "book-sidecar.inNodePod" -}}
{{- if ne .Values.mode "sidecar" }}{{ fail "book-sidecar.container needs mode: sidecar" }}{{ end }}
{{- $context := dict "root" . "watcher" (dict "node" (dict "address" .Values.sidecar.node "websocket" .Values.sidecar.websocket) "indexer" true) -}}
- {{ include "book-sidecar.program" $context | indent 2 | trim }}
  args:
    - run
    - {{ printf "--listen=%s:%v" .Values.listenHost .Values.port | quote }}
  {{- include "book-sidecar.serving" . | nindent 2 }}
{{- end }}

{{/* No sizeLimit: going over one evicts the whole pod, node and all. The program keeps within its own limits. */}}
{{- define "book-sidecar.volumes" -}}
{{ include "book-sidecar.volumesWith" (dict "root" . "claim" .Values.evidence.existingClaim) }}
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
