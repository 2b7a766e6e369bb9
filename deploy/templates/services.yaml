apiVersion: v1
kind: Service
metadata:
  name: {{ include "keyturn.name" . }}
  labels: {{- include "keyturn.labels" . | nindent 4 }}
spec:
  selector: {{- include "keyturn.selector" . | nindent 4 }}
  # Without appProtocol, a mesh would take these names to mean clear text.
  ports:
    {{- range list "http" "grpc" "public" "probe" }}
    - name: {{ . }}
      port: {{ get $.Values.ports . }}
      targetPort: {{ . }}
      {{- if and $.Values.tls.secretName (ne . "probe") }}
      appProtocol: https
      {{- end }}
    {{- end }}
---
# The JWKS from any live replica, for when the token or the database is away and none is ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "keyturn.name" . }}-jwks
  labels: {{- include "keyturn.labels" . | nindent 4 }}
spec:
  selector: {{- include "keyturn.selector" . | nindent 4 }}
  publishNotReadyAddresses: true
  ports:
    - { name: public, port: {{ .Values.ports.public }}, targetPort: public }
