{{- define "dslsdp.fitCommand" -}}
{{- $fit := .Values.fit -}}
{{- $command := $fit.command | default "fit" -}}
command: [dslsdp, {{ $command }}]
args:
  {{- if eq $command "fit" }}
  - --clusters={{ int64 $fit.k }}
  - {{ include "dslsdp.literal" (printf "--out=%s" $fit.out) }}
  {{- else if eq $command "sweep" }}
  - --clusters={{ $fit.sweep }}
  {{- else if eq $command "export" }}
  - {{ include "dslsdp.literal" (printf "--out=%s" $fit.table) }}
  {{- else }}
  - --save
  {{- end }}
  {{- range $name := list "effort" "weights" "metric" "scale" "start" }}
  {{- with get $fit $name }}
  - {{ include "dslsdp.literal" (printf "--%s=%s" $name .) }}
  {{- end }}
  {{- end }}
  {{- range $name, $flag := dict "sizeMin" "size-min" "sizeMax" "size-max" }}
  {{- with get $fit $name }}
  - --{{ $flag }}={{ int64 . }}
  {{- end }}
  {{- end }}
  {{- with $fit.columns }}
  {{- $quoted := list }}
  {{- range . }}{{ $quoted = append $quoted (printf "\"%s\"" (replace "\"" "\"\"" .)) }}{{ end }}
  - {{ include "dslsdp.literal" (printf "--columns=%s" (join "," $quoted)) }}
  {{- end }}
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
  {{- if eq $command "export" }}
  - {{ include "dslsdp.literal" $fit.out }}
  {{- end }}
  - {{ include "dslsdp.literal" $fit.data }}
  {{- if eq $command "certify" }}
  - {{ include "dslsdp.literal" $fit.out }}
  {{- end }}
{{- end -}}

{{- if .Values.fit.enabled }}
{{- $mount := printf "%s/" (trimSuffix "/" .Values.volume.mountPath) }}
{{- $mounted := or .Values.volume.source .Values.volume.claimName }}
{{- $command := .Values.fit.command | default "fit" }}
{{- $options := list "effort" "weights" "metric" "scale" "start" "sizeMin" "sizeMax" "columns" "overwrite" }}
{{- $takes := dict "fit" $options "sweep" (without $options "start" "sizeMin" "sizeMax" "overwrite") "certify" (list "weights") "export" (list "overwrite") }}
{{- range $name := $options }}
{{- if and (get $.Values.fit $name) (not (has $name (get $takes $command))) }}
{{- fail (printf "fit.%s does not apply to fit.command=%s" $name $command) }}
{{- end }}
{{- end }}
{{- range $field := get (dict "sweep" (list "data") "export" (list "data" "out" "table")) $command | default (list "data" "out") }}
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
