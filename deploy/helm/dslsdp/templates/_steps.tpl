{{/*
The Job's steps, which are `fit` itself and then those of `fit.then`, as JSON: `lines` has the
command line of each, and `writes` the paths that they write.
*/}}
{{- define "dslsdp.steps" -}}
{{- $commands := .Files.Get "files/commands.yaml" | fromYaml -}}
{{- $options := list -}}
{{- range $commands }}{{ $options = concat $options .options }}{{ end -}}
{{- $lines := list -}}
{{- $writes := list -}}
{{- $before := dict -}}
{{- range $index, $own := prepend (.Values.fit.then | default list) .Values.fit -}}
  {{- $step := merge (deepCopy $own) (pick $before "data" "out" "k" "sweep" "table" "page") -}}
  {{- $before = $step -}}
  {{- $name := $step.command | default "fit" -}}
  {{- $command := get $commands $name -}}
  {{- $where := ternary "fit" (printf "fit.then[%d]" (sub $index 1)) (eq $index 0) -}}
  {{- $needs := concat $command.operands (keys ($command.flags | default dict)) -}}
  {{- range $option := $options -}}
    {{- if and (get $step $option) (not (has $option (concat $command.options $needs))) -}}
      {{- fail (printf "%s.%s does not apply to %s.command=%s" $where $option $where $name) -}}
    {{- end -}}
  {{- end -}}
  {{- range $field := list "data" "out" "table" "page" "start" -}}
    {{- if has $field $needs -}}
      {{- include "dslsdp.checkPath" (list $ (printf "%s.%s" $where $field) (get $step $field)) -}}
    {{- end -}}
  {{- end -}}
  {{- range $field := list "against" "without" -}}
    {{- with get $step $field -}}
      {{- include "dslsdp.checkPath" (list $ (printf "%s.%s" $where $field) .) -}}
    {{- end -}}
  {{- end -}}
  {{- if and (has "levels" $needs) (not $step.levels) -}}
    {{- fail (printf "%s.levels must list the codes at each level, such as [256, 256]" $where) -}}
  {{- end -}}
  {{- if and (has "tree" $needs) (not (and (kindIs "slice" $step.tree) $step.tree)) -}}
    {{- fail (printf "%s.tree must list the groups at each level, such as [3000, 300]" $where) -}}
  {{- end -}}
  {{- $line := include "dslsdp.commandLine" (list $ $name $command $step) | fromJsonArray -}}
  {{- $lines = append $lines $line -}}
  {{- with $command.writes }}{{ $writes = append $writes (get $step .) }}{{ end -}}
{{- end -}}
{{- dict "lines" $lines "writes" $writes | toJson -}}
{{- end -}}

{{/* Anywhere else in a pod, the workers would not see a path, and it would end with the pod. */}}
{{- define "dslsdp.checkPath" -}}
{{- $volume := (first .).Values.volume -}}
{{- $mount := printf "%s/" (trimSuffix "/" $volume.mountPath) -}}
{{- $mounted := and (or $volume.source $volume.claimName) (hasPrefix $mount (last .)) -}}
{{- if not (or $mounted (contains "://" (last .))) -}}
{{- fail (printf "%s must be a URL, or a path below volume.mountPath (%s) with volume.claimName or volume.source set" (index . 1) $mount) -}}
{{- end -}}
{{- end -}}

{{- define "dslsdp.commandLine" -}}
{{- $root := index . 0 -}}
{{- $command := index . 2 -}}
{{- $step := index . 3 -}}
{{- $words := concat (list "dslsdp" (index . 1)) ($command.always | default list) -}}
{{- range $value, $flag := $command.flags -}}
  {{- $words = append $words (include "dslsdp.flag" (list $flag (get $step $value))) -}}
{{- end -}}
{{- range $option := $command.options -}}
  {{- $value := get $step $option -}}
  {{- /* Of all the numbers, only the seconds have a meaning at 0. */ -}}
  {{- if or $value (and (eq $option "seconds") (eq (toString $value) "0")) -}}
    {{- $words = append $words (include "dslsdp.flag" (list (kebabcase $option) $value)) -}}
  {{- end -}}
{{- end -}}
{{- if not $command.alone -}}
  {{- $words = append $words (printf "--scheduler=%s" (include "dslsdp.address" $root)) -}}
  {{- $words = append $words (printf "--wait=%d" (int64 $root.Values.fit.waitSeconds)) -}}
  {{- $words = concat $words (list "--verbose") (include "dslsdp.tlsFlags" $root | fromYamlArray) -}}
{{- end -}}
{{- range $step.args }}{{ $words = append $words (include "dslsdp.text" .) }}{{ end -}}
{{- $words = append $words "--" -}}
{{- range $command.operands }}{{ $words = append $words (get $step .) }}{{ end -}}
{{- toJson $words -}}
{{- end -}}

{{/* A flag with its value. Filters are JSON, and other lists a row of CSV with names quoted. */}}
{{- define "dslsdp.flag" -}}
{{- $value := last . -}}
--{{ first . }}
{{- if and (kindIs "slice" $value) (ne (first .) "filters") -}}
  {{- range $index, $item := $value -}}
    {{- ternary "=" "," (eq $index 0) -}}
    {{- if kindIs "string" $item }}"{{ replace "\"" "\"\"" $item }}"{{ else }}{{ toJson $item }}{{ end -}}
  {{- end -}}
{{- else if not (kindIs "bool" $value) -}}
  ={{ include "dslsdp.text" $value }}
{{- end -}}
{{- end -}}
