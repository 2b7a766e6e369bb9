# Prometheus alert rules for Keyturn, scraped as the job "keyturn". docs/monitoring.md explains them.
groups:
  - name: keyturn
    rules:
      - alert: KeyturnDown
        expr: up{job="keyturn"} == 0 or absent(up{job="keyturn"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Keyturn does not answer scrapes. See whether the process runs.

      - alert: KeyturnNotReady
        expr: keyturn_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} is not ready. GET /api/v1/admin/status says why.'

      - alert: KeyturnPinRejected
        expr: keyturn_hsm_state{state="pin_rejected"} == 1
        labels: { severity: critical }
        annotations:
          summary: The token rejected the PIN of {{ $labels.instance }}. Correct it before any restart.

      - alert: KeyturnSigningFails
        expr: |
          sum by (job, instance) (rate(keyturn_sign_errors_total{code=~"unavailable|internal|deadline_exceeded|failed_precondition"}[5m]))
            > 0.01 * sum by (job, instance) (rate(keyturn_signatures_total[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} fails to sign. Read its jwt.refused log lines.'

      - alert: KeyturnShedsLoad
        expr: rate(keyturn_sign_errors_total{code="resource_exhausted"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} turns callers away. Its queue is full, or a client is over a limit; the jwt.refused log lines say which.'

      - alert: KeyturnSigningSlow
        expr: histogram_quantile(0.99, rate(keyturn_sign_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One Sign in a hundred takes over 250 ms on {{ $labels.instance }}. With a deep queue, add sessions or replicas; otherwise see to the token.

      - alert: KeyturnHsmRestarting
        expr: increase(keyturn_hsm_restarts_total[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: The PKCS#11 module of {{ $labels.instance }} keeps crashing or hanging. Read the hsm.recovering log lines.

      - alert: KeyturnDatabaseUnreachable
        expr: keyturn_staleness_seconds > 15
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot read its database. On PostgreSQL it stops signing at --max-staleness.'

      - alert: KeyturnJwtNotRecorded
        # The second half sees one that came before a process's first scrape.
        expr: |
          increase(keyturn_verifications_total{result="not_recorded"}[1h]) > 0
            or (keyturn_verifications_total{result="not_recorded"} > 0
              unless keyturn_verifications_total{result="not_recorded"} offset 1h)
        labels: { severity: critical }
        annotations:
          summary: A JWT with a good signature has no row in the ledger. It is forged, unless the database was restored or failed over. See docs/incidents.md.

      - alert: KeyturnLedgerFailing
        expr: increase(keyturn_ledger_failures_total[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot write the ledger, so sets with record_jwts do not sign. Read its ledger.unavailable log line.'

      - alert: KeyturnRotationOverdue
        expr: max by (job, key_set) (keyturn_rotation_overdue_seconds) > 900
        labels: { severity: warning }
        annotations:
          summary: The rotation of key set {{ $labels.key_set }} is late. Read the rotation.failed log lines.

      - alert: KeyturnActiveKeyOld
        expr: max by (job, key_set) (keyturn_active_key_age_seconds) > 365 * 86400
        labels: { severity: warning }
        annotations:
          summary: Key set {{ $labels.key_set }} has signed with one key for a year. Rotate it.

      # A short-lived certificate is always near its end, so it is late only in the last fifth of its life.
      - alert: KeyturnTlsExpiring
        expr: >
          keyturn_tls_expiry_timestamp_seconds - time()
          < clamp_max((keyturn_tls_expiry_timestamp_seconds - keyturn_tls_start_timestamp_seconds) / 5, 14 * 86400)
        labels: { severity: warning }
        annotations:
          summary: The TLS certificate of {{ $labels.instance }} is about to expire. Renew it, and look for tls.reload_failed.

      - alert: KeyturnKeyCertificateExpiring
        expr: min by (job, key_set) (keyturn_certificate_expiry_seconds) < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: A certificate in key set {{ $labels.key_set }} expires within 30 days. Rotate to a key with a new one.

      - alert: KeyturnJwksLarge
        expr: max by (job, key_set) (keyturn_jwks_bytes) > 50000
        labels: { severity: warning }
        annotations:
          summary: The JWKS of key set {{ $labels.key_set }} is near the size at which some verifiers stop reading. Revoke unused keys, or rotate less often.

      - alert: KeyturnLogDropping
        expr: increase(keyturn_log_dropped_lines_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has lost log lines. See to the reader of its output.'
