{{/* The part that all our containers share: image, variables, resources and mounts. Takes "root" and "watcher". */}}
{{- define "book-sidecar.program" -}}
{{- $values := .root.Values }}
{{- $inNodePod := eq $values.mode "sidecar" }}
{{- $env := list }}
{{- with and (not .watcher.node.tokenAsFile) .watcher.node.tokenSecret }}
{{- $env = append $env (dict "name" "BOOK_SIDECAR_NODE_TOKEN" "valueFrom" (dict "secretKeyRef" .)) }}
{{- end }}
{{- range $key, $name := dict "urlSecret" "INDEXER" "restSecret" "INDEXER_REST" "proxySecret" "INDEXER_PROXY" }}
{{- with and $.watcher.indexer (get $values.indexer $key) }}
{{- /* In the node's pod, a missing Secret must not keep the pod from becoming ready. */}}
{{- $secret := merge (dict "optional" $inNodePod) . }}
{{- $env = append $env (dict "name" (print "BOOK_SIDECAR_" $name) "valueFrom" (dict "secretKeyRef" $secret)) }}
{{- end }}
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
securityContext: {{- include "book-sidecar.securityContext" (dict "root" .root "context" $values.securityContext) | nindent 2 }}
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
  {{- if and .watcher.indexer (include "book-sidecar.indexerCaVolume" .root) }}
  - {name: book-sidecar-indexer-ca, mountPath: /etc/book-sidecar-indexer-ca, readOnly: true}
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
{{- if ne .Values.mode "sidecar" }}{{ fail "The template book-sidecar.container is for a node's pod. Set mode: sidecar to use it." }}{{ end }}
{{- $context := dict "root" . "watcher" (dict "node" (dict "address" .Values.sidecar.node "websocket" .Values.sidecar.websocket) "indexer" true) -}}
- {{ include "book-sidecar.program" $context | indent 2 | trim }}
  args:
    - run
    - {{ printf "--listen=%s:%v" .Values.listenHost .Values.port | quote }}
  {{- include "book-sidecar.serving" . | nindent 2 }}
{{- end }}
