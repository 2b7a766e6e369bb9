{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "keyturn.name" . }}
  labels:
    {{- include "keyturn.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  # The alerts look for the job "keyturn".
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "keyturn.selector" . | nindent 6 }}
  endpoints:
    - { port: probe, path: /metrics }
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "keyturn.name" . }}
  labels:
    {{- include "keyturn.labels" . | nindent 4 }}
    {{- with .Values.alerts.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec: {{- .Files.Get "alerts.yml" | nindent 2 }}
{{- end }}
