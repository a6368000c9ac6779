{{- /* Helm 3 deletes a hook before `helm test --logs` has read it, and then fails. Helm 4.3 reads it first. */}}
{{- $policy := "before-hook-creation" }}
{{- if semverCompare ">=4.3.0-0" .Capabilities.HelmVersion.Version }}
{{- $policy = "before-hook-creation,hook-succeeded,hook-failed" }}
{{- end }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" (default $policy (.Values.test).hookDeletePolicy) }}
{{- $annotations := merge $hook (default dict .Values.podAnnotations) }}
{{- /* With these labels a NetworkPolicy treats the pod as a sidecar, while no Deployment, Service or monitor does. */}}
{{- $selected := set (include "book-sidecar.selectorLabels" . | fromYaml) "book-sidecar/command" "check" }}
{{- range $watcher := (include "book-sidecar.watchers" . | fromJson).all }}
{{- $context := dict "root" (set (omit $ "Values") "Values" $watcher.values) "watcher" $watcher }}
{{- $labels := include "book-sidecar.standalonePodLabels" (merge (dict "selected" $selected) $context) | fromYaml }}
{{- $pod := include "book-sidecar.pod" $context | fromYaml }}
{{- if $watcher.values.evidence.existingClaim }}
{{- /* A ReadWriteOnce claim can be mounted only on the host where the Deployment's pod has it. */}}
{{- $selector := dict "matchLabels" (include "book-sidecar.watcherLabels" $context | fromYaml) }}
{{- $term := dict "weight" 100 "podAffinityTerm" (dict "labelSelector" $selector "topologyKey" "kubernetes.io/hostname") }}
{{- $_ := mergeOverwrite $pod (dict "affinity" (dict "podAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" (list $term)))) }}
{{- end }}
---
apiVersion: v1
kind: Pod
metadata: {{- include "book-sidecar.metadata" (dict "root" $ "name" (printf "%s-check" $watcher.name) "labels" $labels "annotations" $annotations) | nindent 2 }}
spec:
  restartPolicy: Never
  {{- toYaml $pod | nindent 2 }}
  containers:
    - {{ include "book-sidecar.program" $context | indent 6 | trim }}
      args: [check, --config=/etc/book-sidecar/config.yaml]
{{- end }}
