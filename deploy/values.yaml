image:
  # Required: build the Dockerfile, add your HSM's module, and push it.
  repository: ''
  # By default the chart's appVersion.
  tag: ''
  pullSecrets: []

replicas: 3

# Required: the token as an RFC 7512 URI with module-path and no PIN. Every replica must find the same keys in it.
pkcs11: ''

# Required: an existing Secret, mounted as files. Its keys:
#   database-url  a postgres:// URL
#   pin           the token's user PIN
#   admin-token   the first admin's credential, which counts only while the database has no client
secretName: ''

tls:
  # A Secret with tls.crt and tls.key. A renewed one needs no restart.
  secretName: ''
  # Require client certificates from that Secret's ca.crt.
  mutual: false
  # In place of secretName, where a service mesh encrypts the traffic.
  allowPlaintext: false

# Let callers show their platform's JWT in place of a credential.
workloads:
  # Turns this on. For this cluster: kubectl get --raw /.well-known/openid-configuration
  issuer: ''
  audience: keyturn
  # Empty: this cluster's API server, asked with the pod's own token and CA.
  jwksUrl: ''

# "::" for IPv6.
listenHost: 0.0.0.0
ports:
  http: 8480
  grpc: 8481
  public: 8482
  probe: 8483

# How long a stopping replica still serves, while proxies take it out.
shutdownDelay: 5s
# That delay, 20s for open calls, and some for the token.
terminationGracePeriodSeconds: 40
# Makes callers reconnect, so that a new replica gets its share.
maxConnectionAge: 5m
# More flags of keyturn serve.
extraArgs: []

# For a module's settings and certificates, or the database's CA. The root file system is read-only; /tmp is not.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

resources:
  requests: { cpu: 250m, memory: 256Mi }
  limits: { memory: 1Gi }

# Null leaves the user and group to the platform, as OpenShift wants.
userId: 10001
serviceAccountAnnotations: {}
podAnnotations: {}
podLabels: {}
priorityClassName: ''
nodeSelector: {}
tolerations: []
affinity: {}

disruptionBudget:
  enabled: true
  maxUnavailable: 1

# Both need the Prometheus operator, which may select them by label.
serviceMonitor:
  enabled: false
  labels: {}
alerts:
  enabled: false
  labels: {}
