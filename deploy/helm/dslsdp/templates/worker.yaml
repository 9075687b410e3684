{{- define "dslsdp.workerCommand" -}}
command: [dask, worker]
args:
  - {{ include "dslsdp.address" . }}
  - --nthreads={{ include "dslsdp.threads" . }}
  - --memory-limit={{ include "dslsdp.text" (dig "limits" "memory" "auto" (.Values.worker.resources | default dict)) }}
  {{- include "dslsdp.daskFlags" . | nindent 2 }}
{{- end -}}

{{- if not .Values.existingScheduler }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "dslsdp.name" . }}-worker
  labels:
    {{- include "dslsdp.labels" . | nindent 4 }}
spec:
  replicas: {{ int .Values.worker.replicas }}
  selector:
    matchLabels:
      {{- include "dslsdp.selector" . | nindent 6 }}
      app.kubernetes.io/component: worker
  template:
    {{- include "dslsdp.pod" (dict "root" . "role" "worker" "command" (include "dslsdp.workerCommand" .)) | nindent 4 }}
{{- end }}
