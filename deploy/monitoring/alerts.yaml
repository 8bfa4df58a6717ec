# Prometheus rules. For the Prometheus Operator, this file is the `spec` of a PrometheusRule.
# Replicas share their merchants, so what they all report raises one alert.
# These rules and dashboard.json tell installations apart by the labels `namespace` and `job`.
groups:
  - name: clover-sidecar
    rules:
      - alert: CloverConsentRequired
        expr: max by (namespace, job) (clover_sidecar_merchants{state="consent_required"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} merchant(s) must connect again; `clover-sidecar status` names them."

      - alert: CloverGrantUnreadable
        expr: max by (namespace, job) (clover_sidecar_merchants{state="unreadable"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} stored grant(s) cannot be opened; was a sealing key removed?"

      - alert: CloverTokenSpentElsewhere
        expr: sum by (namespace, job) (increase(clover_sidecar_spent_elsewhere_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: Something else spends this store's refresh tokens; does a sidecar run on a staging copy of it?

      - alert: CloverRefreshFailing
        expr: max by (namespace, job) (clover_sidecar_merchants{state="refresh_failing"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Refreshes fail for {{ $value }} merchant(s); calls will fail when the token expires."

      - alert: CloverRefreshTokenExpiring
        expr: >-
          min by (namespace, job) (clover_sidecar_refresh_token_expiry_timestamp_seconds > 0)
          - time() < 7 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: A refresh token expires within a week; its merchant would have to connect again.

      - alert: CloverStoreAway
        expr: min by (namespace, job) (clover_sidecar_store_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The store does not answer, so no token is refreshed; the log says why.

      - alert: CloverGrantsUnsaved
        expr: clover_sidecar_grants_unsaved > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} grant(s) are only in this sidecar's memory; do not restart it."

      - alert: CloverCallsQueueing
        # Seconds waited in a second: the mean length of the queue, bursts between scrapes included.
        expr: sum by (namespace, job) (rate(clover_sidecar_queue_wait_seconds_sum[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The application keeps calling faster than Clover's rate limits allow.

      - alert: CloverReloadFailed
        expr: sum by (namespace, job) (increase(clover_sidecar_reloads_total{outcome="failed"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: New settings were refused, and would stop a new pod from starting; the log says why.
