{{- define "dslsdp.schedulerCommand" -}}
command: [dask, scheduler]
args:
  - --port={{ int .Values.scheduler.port }}
  {{- include "dslsdp.daskFlags" . | nindent 2 }}
ports:
  - name: dask
    containerPort: {{ int .Values.scheduler.port }}
readinessProbe:
  tcpSocket:
    port: dask
{{- end -}}

{{- if not .Values.existingScheduler }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "dslsdp.name" . }}-scheduler
  labels:
    {{- include "dslsdp.labels" . | nindent 4 }}
spec:
  replicas: 1
  # Two schedulers behind one Service would split the workers between them.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "dslsdp.selector" . | nindent 6 }}
      app.kubernetes.io/component: scheduler
  template:
    {{- include "dslsdp.pod" (dict "root" . "role" "scheduler" "command" (include "dslsdp.schedulerCommand" .)) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "dslsdp.name" . }}-scheduler
  labels:
    {{- include "dslsdp.labels" . | nindent 4 }}
spec:
  # A scheduler runs any code that it is sent, so no value exposes it beyond the cluster.
  type: ClusterIP
  selector:
    {{- include "dslsdp.selector" . | nindent 4 }}
    app.kubernetes.io/component: scheduler
  ports:
    - name: dask
      port: {{ int .Values.scheduler.port }}
      targetPort: dask
{{- end }}
