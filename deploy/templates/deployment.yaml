{{- $secret := required "set secretName to a Secret with database-url, pin and admin-token" .Values.secretName }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "keyturn.name" . }}
  labels: {{- include "keyturn.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.serviceAccountAnnotations }}
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "keyturn.name" . }}
  labels: {{- include "keyturn.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: {{- include "keyturn.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyturn.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      serviceAccountName: {{ include "keyturn.name" . }}
      # A Service named keyturn would set KEYTURN_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      priorityClassName: {{ quote .Values.priorityClassName }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      affinity: {{ toJson .Values.affinity }}
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "keyturn.selector" $ | nindent 14 }}
        {{- end }}
      securityContext:
        runAsNonRoot: true
        {{- with .Values.userId }}
        runAsUser: {{ int . }}
        runAsGroup: {{ int . }}
        fsGroup: {{ int . }}
        {{- end }}
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: init
          args:
            - init
            - --if-missing
            - --database-file=/run/keyturn/init/database-url
            - --admin-token-file=/run/keyturn/init/admin-token
          {{- include "keyturn.container" . | nindent 10 }}
            - { name: init, mountPath: /run/keyturn/init, readOnly: true }
      containers:
        - name: keyturn
          args:
            - serve
            {{- include "keyturn.serve" . | nindent 12 }}
          ports:
            {{- range $name, $port := .Values.ports }}
            - { name: {{ $name }}, containerPort: {{ $port }} }
            {{- end }}
          startupProbe:
            httpGet: { path: /healthz, port: probe }
            periodSeconds: 2
            failureThreshold: 150
          # Not /readyz: a restart cures no outage of the token or the database, and loses the JWKS.
          livenessProbe:
            httpGet: { path: /healthz, port: probe }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: probe }
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 2
          {{- include "keyturn.container" . | nindent 10 }}
            - { name: secrets, mountPath: /run/keyturn/secrets, readOnly: true }
            {{- if .Values.tls.secretName }}
            - { name: tls, mountPath: /run/keyturn/tls, readOnly: true }
            {{- end }}
            {{- if include "keyturn.asksApiServer" . }}
            - { name: api-server, mountPath: /run/keyturn/api-server, readOnly: true }
            {{- end }}
      volumes:
        - name: tmp
          emptyDir: { sizeLimit: 64Mi }
        # Each container gets only the keys that it needs.
        {{- range $name, $key := dict "init" "admin-token" "secrets" "pin" }}
        - name: {{ $name }}
          secret:
            secretName: {{ quote $secret }}
            defaultMode: 288 # 0440
            items:
              - { key: database-url, path: database-url }
              - { key: {{ $key }}, path: {{ $key }} }
        {{- end }}
        {{- with .Values.tls.secretName }}
        - name: tls
          secret: { secretName: {{ quote . }}, defaultMode: 288 }
        {{- end }}
        {{- if include "keyturn.asksApiServer" . }}
        - name: api-server
          projected:
            sources:
              - serviceAccountToken: { path: token }
              - configMap: { name: kube-root-ca.crt }
        {{- end }}
        {{- range .Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
{{- if .Values.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "keyturn.name" . }}
  labels: {{- include "keyturn.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.disruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "keyturn.selector" . | nindent 6 }}
{{- end }}
