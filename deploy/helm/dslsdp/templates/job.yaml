{{- define "dslsdp.fitCommand" -}}
command: [dslsdp, fit]
args:
  - --clusters={{ int64 .Values.fit.k }}
  - {{ include "dslsdp.literal" (printf "--out=%s" .Values.fit.out) }}
  - {{ include "dslsdp.literal" (printf "--scheduler=%s" (include "dslsdp.address" .)) }}
  - --wait={{ int64 .Values.fit.waitSeconds }}
  - --verbose
  {{- if .Values.fit.overwrite }}
  - --overwrite
  {{- end }}
  {{- include "dslsdp.tlsFlags" . | indent 2 }}
  {{- range .Values.fit.args }}
  - {{ include "dslsdp.literal" . }}
  {{- end }}
  - "--"
  - {{ include "dslsdp.literal" .Values.fit.data }}
{{- end -}}

{{- if .Values.fit.enabled }}
{{- $mount := printf "%s/" (trimSuffix "/" .Values.volume.mountPath) }}
{{- $mounted := or .Values.volume.source .Values.volume.claimName }}
{{- range $field := list "data" "out" }}
{{- $path := get $.Values.fit $field }}
{{- if not (or (contains "://" $path) (and $mounted (hasPrefix $mount $path))) }}
{{- fail (printf "fit.%s must be a URL, or a path below volume.mountPath (%s) with volume.claimName or volume.source set" $field $mount) }}
{{- end }}
{{- end }}
{{- if and .Values.existingScheduler (ne (hasPrefix "tls://" .Values.existingScheduler) (not (empty .Values.tls.secretName))) }}
{{- fail "existingScheduler must begin with tls:// when tls.secretName is set, and only then" }}
{{- end }}
{{- $pod := include "dslsdp.pod" (dict "root" . "role" "fit" "command" (include "dslsdp.fitCommand" .)) }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job's pod cannot be changed, so a changed pod gets a new Job and `helm upgrade` works.
  name: {{ include "dslsdp.name" . }}-fit-{{ sha256sum $pod | trunc 8 }}
  labels:
    {{- include "dslsdp.labels" . | nindent 4 }}
spec:
  backoffLimit: {{ int .Values.fit.backoffLimit }}
  template:
    {{- $pod | nindent 4 }}
{{- end }}
