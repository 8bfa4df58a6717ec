# Each expectation lists every alert that fires at that time.
rule_files: [../../deploy/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a healthy sidecar, and one with no refresh token
    interval: 1m
    input_series:
      - {series: 'clover_sidecar_merchants{state="connected"}', values: 3x120}
      - {series: 'clover_sidecar_merchants{state="consent_required"}', values: 0x120}
      - {series: 'clover_sidecar_merchants{state="unreadable"}', values: 0x120}
      - {series: 'clover_sidecar_merchants{state="refresh_failing"}', values: 0x120}
      - {series: 'clover_sidecar_refresh_token_expiry_timestamp_seconds{pod="a"}', values: 700000x120}
      - {series: 'clover_sidecar_refresh_token_expiry_timestamp_seconds{pod="b"}', values: 0x120}
      - {series: clover_sidecar_spent_elsewhere_total, values: 2x120}
      - {series: clover_sidecar_store_up, values: 1x120}
      - {series: clover_sidecar_grants_unsaved, values: 0x120}
      - {series: clover_sidecar_queue_wait_seconds_sum, values: 0+30x120}
      - {series: 'clover_sidecar_reloads_total{outcome="ok"}', values: 0+1x120}
      - {series: 'clover_sidecar_reloads_total{outcome="failed"}', values: 4x120}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS[2h])', eval_time: 2h, exp_samples: []}

  - name: everything goes wrong, but not on every replica
    interval: 1m
    input_series:
      - {series: 'clover_sidecar_merchants{pod="a", state="consent_required"}', values: 1x60}
      - {series: 'clover_sidecar_merchants{pod="b", state="consent_required"}', values: 1x60}
      - {series: 'clover_sidecar_merchants{pod="c", state="consent_required"}', values: 0x60}
      - {series: 'clover_sidecar_merchants{pod="a", state="unreadable"}', values: 1x60}
      - {series: 'clover_sidecar_merchants{pod="b", state="unreadable"}', values: 0x60}
      - {series: 'clover_sidecar_merchants{pod="a", state="refresh_failing"}', values: 1x60}
      - {series: 'clover_sidecar_merchants{pod="b", state="refresh_failing"}', values: 0x60}
      - {series: 'clover_sidecar_refresh_token_expiry_timestamp_seconds{pod="a"}', values: 600000x60}
      - {series: 'clover_sidecar_refresh_token_expiry_timestamp_seconds{pod="b"}', values: 0x60}
      - {series: 'clover_sidecar_refresh_token_expiry_timestamp_seconds{pod="c"}', values: 900000x60}
      - {series: 'clover_sidecar_store_up{pod="a"}', values: 0x60}
      - {series: 'clover_sidecar_store_up{pod="b"}', values: 1x60}
      - {series: 'clover_sidecar_grants_unsaved{pod="a"}', values: 1x60}
      - {series: 'clover_sidecar_queue_wait_seconds_sum{pod="a"}', values: 0+120x60}
      - {series: 'clover_sidecar_reloads_total{pod="a", outcome="failed"}', values: 0x29 1x30}
    promql_expr_test:
      # A blip wakes nobody.
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - &consent {labels: '{alertname="CloverConsentRequired"}', value: 1}
          - &unreadable {labels: '{alertname="CloverGrantUnreadable"}', value: 1}
          - &away {labels: '{alertname="CloverStoreAway"}', value: 1}
          - &unsaved {labels: '{alertname="CloverGrantsUnsaved"}', value: 1}
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - *consent
          - *unreadable
          - *away
          - *unsaved
          - {labels: '{alertname="CloverRefreshFailing"}', value: 1}
          - {labels: '{alertname="CloverRefreshTokenExpiring"}', value: 1}
          - {labels: '{alertname="CloverCallsQueueing"}', value: 1}
          - {labels: '{alertname="CloverReloadFailed"}', value: 1}

  - name: a staging copy spends one token
    interval: 1m
    input_series:
      - {series: 'clover_sidecar_spent_elsewhere_total{pod="a"}', values: 0x9 1x80}
    promql_expr_test:
      - expr: *firing
        eval_time: 11m
        exp_samples: [{labels: '{alertname="CloverTokenSpentElsewhere"}', value: 1}]
      - {expr: *firing, eval_time: 80m, exp_samples: []}
