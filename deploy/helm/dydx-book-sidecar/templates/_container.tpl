{{/* The program's settings as YAML. Takes "root" and "watcher". */}}
{{- define "book-sidecar.settings" -}}
{{- $values := .root.Values }}
{{- $node := .watcher.node }}
{{- $settings := deepCopy $values.settings }}
{{- with $node.address }}{{ $_ := set $settings "node" . }}{{ end }}
{{- with $node.tls }}{{ $_ := set $settings "node_tls" . }}{{ end }}
{{- with $node.tokenHeader }}{{ $_ := set $settings "node_token_header" . }}{{ end }}
{{- if $node.caSecret }}{{ $_ := set $settings "node_ca_file" "/etc/book-sidecar-ca/ca.pem" }}{{ end }}
{{- with .watcher.markets }}{{ $_ := set $settings "markets" . }}{{ end }}
{{- if and .watcher.indexer $values.indexer.url }}{{ $_ := set $settings "indexer" $values.indexer.url }}{{ end }}
{{- if $values.evidence.enabled }}
{{- $_ := set $settings "data_dir" "/var/lib/book-sidecar" }}
{{- $_ := set $settings "flight_memory" $values.evidence.flightMemory }}
{{- $_ := set $settings "flight_disk" $values.evidence.flightDisk }}
{{- $_ := set $settings "flight_interval" $values.evidence.flightInterval }}
{{- end }}
{{- toYaml $settings }}
{{- end }}

{{/* What every container of ours has. Takes "root" and "watcher". */}}
{{- define "book-sidecar.program" -}}
{{- $values := .root.Values }}
{{- $inNodePod := eq $values.mode "sidecar" }}
{{- $env := list }}
{{- with .watcher.node.tokenSecret }}
{{- $env = append $env (dict "name" "BOOK_SIDECAR_NODE_TOKEN" "valueFrom" (dict "secretKeyRef" .)) }}
{{- end }}
{{- with and .watcher.indexer $values.indexer.urlSecret }}
{{- /* In the node's pod, a missing Secret must not keep the pod from becoming ready. */}}
{{- $env = append $env (dict "name" "BOOK_SIDECAR_INDEXER" "valueFrom" (dict "secretKeyRef" (merge (dict "optional" $inNodePod) .))) }}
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
    {{- if and (not $inNodePod) $values.evidence.existingClaim }}
    subPath: {{ .watcher.name }}
    {{- end }}
  {{- if not $inNodePod }}
  - {name: config, mountPath: /etc/book-sidecar, readOnly: true}
  {{- end }}
  {{- if .watcher.node.caSecret }}
  - {name: ca, mountPath: /etc/book-sidecar-ca, readOnly: true}
  {{- end }}
{{- end }}

{{/* /healthz asks nothing of any source. The probe is patient because a restart leaves the pod unready for a moment. */}}
{{- define "book-sidecar.serving" -}}
ports:
  - name: book-metrics
    containerPort: {{ .Values.port }}
livenessProbe:
  httpGet: {path: /healthz, port: book-metrics}
  periodSeconds: 30
  timeoutSeconds: 10
  failureThreshold: 5
{{- end }}

{{/*
The container for a full node's pod, as one list item. It has no readiness probe, which would take the
node out of its Services, and takes its settings as arguments, so that it needs no ConfigMap to start.
*/}}
{{- define "book-sidecar.container" -}}
{{- if ne .Values.mode "sidecar" }}{{ fail "book-sidecar.container needs mode: sidecar" }}{{ end }}
{{- $context := dict "root" . "watcher" (dict "node" (dict "address" .Values.sidecar.node) "indexer" true) -}}
- {{ include "book-sidecar.program" $context | indent 2 | trim }}
  args:
    - run
    - {{ printf "--listen=%s:%v" .Values.listenHost .Values.port | quote }}
    {{- range $key, $value := include "book-sidecar.settings" $context | fromYaml }}
    - {{ printf "--%s=%s" (replace "_" "-" $key) (join "," $value) | quote }}
    {{- end }}
  {{- include "book-sidecar.serving" . | nindent 2 }}
{{- end }}

{{/* No sizeLimit: going over one evicts the whole pod, node and all. The program keeps within its own limits. */}}
{{- define "book-sidecar.volumes" -}}
- name: book-sidecar-data
  emptyDir: {}
{{- end }}

{{/* Standalone mode's pod, apart from its containers. Takes "root", "watcher" and "claim". */}}
{{- define "book-sidecar.pod" -}}
{{- $values := .root.Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
terminationGracePeriodSeconds: 10
securityContext: {{- toYaml $values.podSecurityContext | nindent 2 }}
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
volumes:
  {{- if .claim }}
  - name: book-sidecar-data
    persistentVolumeClaim: {claimName: {{ .claim | quote }}}
  {{- else }}
  {{- include "book-sidecar.volumes" .root | nindent 2 }}
  {{- end }}
  - name: config
    configMap: {name: {{ .watcher.name }}}
  {{- with .watcher.node.caSecret }}
  - name: ca
    secret:
      secretName: {{ .name | quote }}
      items: [{key: {{ .key | quote }}, path: ca.pem}]
  {{- end }}
{{- end }}
