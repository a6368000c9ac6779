{{- define "book-sidecar.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-book-sidecar" .Release.Name) (contains "book-sidecar" .Release.Name) }}
{{- default $name .Values.fullnameOverride | trunc 52 | trimAll "-." }}
{{- end }}

{{/*
A name as a Service may have it: at most 63 characters, with no dot and a letter first. A name that has to be changed
ends in a hash of the original, so that two names never become one.
*/}}
{{- define "book-sidecar.serviceName" -}}
{{- if regexMatch "^[a-z][a-z0-9-]{0,62}$" . }}
{{- . }}
{{- else }}
{{- $name := regexReplaceAll "^([0-9])" (replace "." "-" .) "s${1}" }}
{{- printf "%s-%s" (trunc 56 $name | trimSuffix "-") (sha256sum . | trunc 6) }}
{{- end }}
{{- end }}

{{- define "book-sidecar.selectorLabels" -}}
app.kubernetes.io/name: dydx-book-sidecar
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "book-sidecar.labels" -}}
{{- $labels := include "book-sidecar.selectorLabels" . | fromYaml }}
{{- $_ := set $labels "app.kubernetes.io/version" .Chart.AppVersion }}
{{- $_ := set $labels "app.kubernetes.io/managed-by" .Release.Service }}
{{- $_ := set $labels "helm.sh/chart" (printf "dydx-book-sidecar-%s" .Chart.Version | replace "+" "_") }}
{{- merge $labels (default dict .Values.commonLabels) | toYaml }}
{{- end }}

{{/* An object's metadata. Takes "root", and may take "name", "labels" and "annotations". */}}
{{- define "book-sidecar.metadata" -}}
name: {{ default (include "book-sidecar.fullname" .root) .name | quote }}
namespace: {{ .root.Release.Namespace | quote }}
labels: {{- merge (dict) (default dict .labels) (include "book-sidecar.labels" .root | fromYaml) | toYaml | nindent 2 }}
{{- with .annotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* The labels of the pods that hold the container: ours, or in sidecar mode the node's. */}}
{{- define "book-sidecar.podLabels" -}}
{{- if eq .Values.mode "sidecar" }}
{{- $release := ternary (dict "book-sidecar/release" .Release.Name) dict (default false .Values.sidecar.perRelease) }}
{{- merge $release .Values.sidecar.podLabels | toYaml }}
{{- else }}
{{- include "book-sidecar.selectorLabels" . }}
book-sidecar/command: run
{{- end }}
{{- end }}

{{/* The labels by which a Deployment finds its pod. Takes "root" and "watcher". */}}
{{- define "book-sidecar.watcherLabels" -}}
{{ include "book-sidecar.selectorLabels" .root }}
book-sidecar/watcher: {{ .watcher.watcher | quote }}
{{- end }}

{{/* All the labels of a standalone pod. Takes "root", "watcher" and "selected", the labels that selectors rely on. */}}
{{- define "book-sidecar.standalonePodLabels" -}}
{{- $defaults := set (include "book-sidecar.labels" .root | fromYaml) "book-sidecar/node" .watcher.node.name }}
{{- merge (dict) .selected (default dict .root.Values.podLabels) $defaults | toYaml }}
{{- end }}
