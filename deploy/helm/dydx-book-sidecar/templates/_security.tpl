{{/*
A security context as YAML. Takes "root" and "context". OpenShift gives each namespace its own user and group ids and
refuses others, so there our default ids are left out. Setting them to null is not enough: Helm 4.2 and 4.3 ignore a
null in a parent chart's values.yaml.
*/}}
{{- define "book-sidecar.securityContext" -}}
{{- $context := deepCopy (default dict .context) }}
{{- $openShift := .root.Values.openShift }}
{{- if not (kindIs "bool" $openShift) }}
{{- $openShift = .root.Capabilities.APIVersions.Has "security.openshift.io/v1" }}
{{- end }}
{{- range $key := list "runAsUser" "runAsGroup" "fsGroup" }}
{{- if and $openShift (eq (get $context $key | int) 10001) }}{{ $_ := unset $context $key }}{{ end }}
{{- end }}
{{- toYaml $context }}
{{- end }}

{{/*
What the securityContext of a node's pod needs for the sidecar to write on evidence.existingClaim, or nothing without
a claim. Kubernetes gives the pod's other volumes to that group too. OnRootMismatch makes it do so once, where it would
otherwise go through all of the node's data at every start.
*/}}
{{- define "book-sidecar.fsGroup" -}}
{{- $context := include "book-sidecar.securityContext" (dict "root" . "context" .Values.podSecurityContext) | fromYaml }}
{{- if and .Values.evidence.existingClaim $context.fsGroup -}}
fsGroup: {{ int $context.fsGroup }}
fsGroupChangePolicy: OnRootMismatch
{{- end }}
{{- end }}
