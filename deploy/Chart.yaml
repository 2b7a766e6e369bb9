# This folder is the chart, since Helm reads nothing outside of one and alerts.yml must exist only once.
apiVersion: v2
name: keyturn
description: Signs JWTs with keys that never leave a PKCS#11 token
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: '>=1.25.0-0'
