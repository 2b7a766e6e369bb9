{{/* Leaves room for a suffix within a Service's 63 characters. */}}
{{- define "keyturn.name" -}}
{{- contains "keyturn" .Release.Name | ternary .Release.Name (printf "%s-keyturn" .Release.Name) | trunc 56 | trimSuffix "-" -}}
{{- end }}

{{- define "keyturn.selector" -}}
app.kubernetes.io/name: keyturn
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "keyturn.labels" -}}
{{ include "keyturn.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Not empty if workloads' keys come from this cluster's API server. The pod's token goes to no other. */}}
{{- define "keyturn.asksApiServer" -}}
{{- if and .Values.workloads.issuer (not .Values.workloads.jwksUrl) }}yes{{ end }}
{{- end }}

{{/* What both containers have. */}}
{{- define "keyturn.container" -}}
image: {{ printf "%s:%v" (required "set image.repository" .Values.image.repository) (.Values.image.tag | default .Chart.AppVersion) | quote }}
command: [keyturn]
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
terminationMessagePolicy: FallbackToLogsOnError
resources: {{ toJson .Values.resources }}
env: {{ toJson .Values.extraEnv }}
volumeMounts:
  - { name: tmp, mountPath: /tmp }
  {{- range .Values.extraVolumeMounts }}
  - {{ toJson . }}
  {{- end }}
{{- end }}

{{/* The flags of keyturn serve. */}}
{{- define "keyturn.serve" -}}
{{- $uri := required "set pkcs11 to the token's URI" .Values.pkcs11 }}
{{- if regexMatch "(?i)pin-(value|source)=" $uri }}
{{- fail "leave the PIN out of pkcs11; it is the key \"pin\" of the Secret" }}
{{- end }}
{{- $host := .Values.listenHost | trimAll "[]" }}
{{- $host = contains ":" $host | ternary (printf "[%s]" $host) $host -}}
- --database-file=/run/keyturn/secrets/database-url
- {{ printf "--pkcs11=%s%spin-source=/run/keyturn/secrets/pin" $uri (contains "?" $uri | ternary "&" "?") | quote }}
- --listen={{ $host }}:{{ .Values.ports.http }}
- --grpc-listen={{ $host }}:{{ .Values.ports.grpc }}
- --public-listen={{ $host }}:{{ .Values.ports.public }}
- --probe-listen={{ $host }}:{{ .Values.ports.probe }}
- --shutdown-delay={{ .Values.shutdownDelay }}
{{- with .Values.maxConnectionAge }}
- --max-connection-age={{ . }}
{{- end }}
{{- if .Values.tls.secretName }}
- --tls-cert=/run/keyturn/tls/tls.crt
- --tls-key=/run/keyturn/tls/tls.key
{{- if .Values.tls.mutual }}
- --tls-client-ca=/run/keyturn/tls/ca.crt
{{- end }}
{{- else if and (eq (toString .Values.tls.allowPlaintext) "true") (not .Values.tls.mutual) }}
- --allow-plaintext
{{- else }}
{{- fail "set tls.secretName; or, without tls.mutual, tls.allowPlaintext if something else encrypts the traffic" }}
{{- end }}
{{- with .Values.workloads }}
{{- if .issuer }}
- {{ printf "--workload-issuer=%s" .issuer | quote }}
- {{ printf "--workload-audience=%s" (required "set workloads.audience" .audience) | quote }}
- {{ printf "--workload-jwks-url=%s" (.jwksUrl | default "https://kubernetes.default.svc/openid/v1/jwks") | quote }}
{{- end }}
{{- end }}
{{- if include "keyturn.asksApiServer" . }}
- --workload-jwks-ca=/run/keyturn/api-server/ca.crt
- --workload-jwks-token-file=/run/keyturn/api-server/token
{{- end }}
{{- range .Values.extraArgs }}
- {{ quote . }}
{{- end }}
{{- end }}
