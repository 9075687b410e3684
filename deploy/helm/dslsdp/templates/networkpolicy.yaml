{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "dslsdp.name" . }}
  labels:
    {{- include "dslsdp.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "dslsdp.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              {{- include "dslsdp.selector" . | nindent 14 }}
    {{- with .Values.networkPolicy.allowFrom }}
    - from: {{ toJson . }}
      ports:
        - port: {{ int $.Values.scheduler.port }}
    {{- end }}
{{- end }}
