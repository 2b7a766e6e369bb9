# For `promtool test rules`. Each alert is quiet after 20 minutes of small troubles, and fires after 20 of real ones.
rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="keyturn",instance="a"}'
        values: 1x20 0x20
    promql_expr_test:
      - { eval_time: 20m, expr: 'ALERTS{alertname="KeyturnDown",alertstate="firing"}', exp_samples: [] }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnDown",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnDown",alertstate="firing",severity="critical",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_ready{job="keyturn",instance="a"}'
        values: 1x18 0 1 0x20
    promql_expr_test:
      - { eval_time: 20m, expr: 'ALERTS{alertname="KeyturnNotReady",alertstate="firing"}', exp_samples: [] }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnNotReady",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnNotReady",alertstate="firing",severity="critical",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_hsm_state{job="keyturn",instance="a",state="pin_rejected"}'
        values: 0x20 1x20
      - series: 'keyturn_hsm_state{job="keyturn",instance="a",state="ready"}'
        values: 1x20 0x20
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnPinRejected",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnPinRejected",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnPinRejected",alertstate="firing",severity="critical",job="keyturn",instance="a",state="pin_rejected"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_signatures_total{job="keyturn",instance="a",key_set="default"}'
        values: 0+1000x20 20000x20
      - series: 'keyturn_sign_errors_total{job="keyturn",instance="a",code="unavailable"}'
        values: 0+1x40
      - series: 'keyturn_sign_errors_total{job="keyturn",instance="a",code="invalid_argument"}'
        values: 0+500x40
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnSigningFails",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnSigningFails",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnSigningFails",alertstate="firing",severity="critical",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_sign_errors_total{job="keyturn",instance="a",code="resource_exhausted"}'
        values: 0x15 5x4 10+5x20
    promql_expr_test:
      - { eval_time: 20m, expr: 'ALERTS{alertname="KeyturnShedsLoad",alertstate="firing"}', exp_samples: [] }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnShedsLoad",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnShedsLoad",alertstate="firing",severity="warning",job="keyturn",instance="a",code="resource_exhausted"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_sign_duration_seconds_bucket{job="keyturn",instance="a",le="0.25"}'
        values: 0+100x20 2050+50x20
      - series: 'keyturn_sign_duration_seconds_bucket{job="keyturn",instance="a",le="0.5"}'
        values: 0+100x41
      - series: 'keyturn_sign_duration_seconds_bucket{job="keyturn",instance="a",le="+Inf"}'
        values: 0+100x41
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnSigningSlow",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnSigningSlow",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnSigningSlow",alertstate="firing",severity="warning",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_hsm_restarts_total{job="keyturn",instance="a"}'
        values: 0x15 1x15 2+1x10
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnHsmRestarting",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnHsmRestarting",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnHsmRestarting",alertstate="firing",severity="warning",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_staleness_seconds{job="keyturn",instance="a"}'
        values: 0.2x20 60+60x20
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnDatabaseUnreachable",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnDatabaseUnreachable",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnDatabaseUnreachable",alertstate="firing",severity="critical",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_rotation_overdue_seconds{job="keyturn",instance="a",key_set="default"}'
        values: 0x15 60+60x25
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnRotationOverdue",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnRotationOverdue",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnRotationOverdue",alertstate="firing",severity="warning",job="keyturn",key_set="default"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_active_key_age_seconds{job="keyturn",instance="a",key_set="default"}'
        values: 31534200+60x40
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnActiveKeyOld",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnActiveKeyOld",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnActiveKeyOld",alertstate="firing",severity="warning",job="keyturn",key_set="default"}'
            value: 1

  # One certificate lives for an hour, and one for a year, of which 14 days and 30 minutes are left.
  - interval: 1m
    input_series:
      - series: 'keyturn_tls_start_timestamp_seconds{job="keyturn",instance="hour"}'
        values: 0x60
      - series: 'keyturn_tls_expiry_timestamp_seconds{job="keyturn",instance="hour"}'
        values: 3600x60
      - series: 'keyturn_tls_start_timestamp_seconds{job="keyturn",instance="year"}'
        values: -30324600x60
      - series: 'keyturn_tls_expiry_timestamp_seconds{job="keyturn",instance="year"}'
        values: 1211400x60
    promql_expr_test:
      - { eval_time: 20m, expr: 'ALERTS{alertname="KeyturnTlsExpiring"}', exp_samples: [] }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnTlsExpiring"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnTlsExpiring",alertstate="firing",severity="warning",job="keyturn",instance="year"}'
            value: 1
      - eval_time: 50m
        expr: 'ALERTS{alertname="KeyturnTlsExpiring",instance="hour"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnTlsExpiring",alertstate="firing",severity="warning",job="keyturn",instance="hour"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_jwks_bytes{job="keyturn",instance="a",key_set="default"}'
        values: 49000x20 50500x20
    promql_expr_test:
      - { eval_time: 20m, expr: 'ALERTS{alertname="KeyturnJwksLarge",alertstate="firing"}', exp_samples: [] }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnJwksLarge",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnJwksLarge",alertstate="firing",severity="warning",job="keyturn",key_set="default"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_log_dropped_lines_total{job="keyturn",instance="a"}'
        values: 0x35 7x5
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnLogDropping",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnLogDropping",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnLogDropping",alertstate="firing",severity="warning",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_verifications_total{job="keyturn",instance="a",result="not_recorded"}'
        values: 0x35 1x5
      - series: 'keyturn_verifications_total{job="keyturn",instance="b",result="not_recorded"}'
        values: _x35 1x5
      - series: 'keyturn_verifications_total{job="keyturn",instance="a",result="revoked"}'
        values: 0+1x40
    promql_expr_test:
      - { eval_time: 20m, expr: 'ALERTS{alertname="KeyturnJwtNotRecorded"}', exp_samples: [] }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnJwtNotRecorded",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnJwtNotRecorded",alertstate="firing",severity="critical",job="keyturn",instance="a",result="not_recorded"}'
            value: 1
          - labels: 'ALERTS{alertname="KeyturnJwtNotRecorded",alertstate="firing",severity="critical",job="keyturn",instance="b",result="not_recorded"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_ledger_failures_total{job="keyturn",instance="a"}'
        values: 0x17 1x12 2+9x10
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnLedgerFailing",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnLedgerFailing",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnLedgerFailing",alertstate="firing",severity="critical",job="keyturn",instance="a"}'
            value: 1

  - interval: 1m
    input_series:
      - series: 'keyturn_certificate_expiry_seconds{job="keyturn",instance="a",key_set="default"}'
        values: 2600000x20 2590000x20
    promql_expr_test:
      - {
          eval_time: 20m,
          expr: 'ALERTS{alertname="KeyturnKeyCertificateExpiring",alertstate="firing"}',
          exp_samples: [],
        }
      - eval_time: 40m
        expr: 'ALERTS{alertname="KeyturnKeyCertificateExpiring",alertstate="firing"}'
        exp_samples:
          - labels: 'ALERTS{alertname="KeyturnKeyCertificateExpiring",alertstate="firing",severity="warning",job="keyturn",key_set="default"}'
            value: 1
