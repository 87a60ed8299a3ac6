# Each alert has a section in docs/runbook.md, and a test in tests/deploy/alerts.yml.
groups:
  - name: regfleet
    rules:
      - alert: RegfleetDown
        expr: up{job="regfleet"} == 0 or absent(up{job="regfleet"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach the daemon
          runbook: docs/runbook.md#regfleetdown

      - alert: RegfleetNoLeader
        expr: min(regfleet_standby{job="regfleet"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Every daemon is standing by, and none commands the fleet
          runbook: docs/runbook.md#regfleetnoleader

      - alert: RegfleetUnhealthy
        expr: regfleet_healthy{job="regfleet"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon is not doing its job, and /healthz says why
          runbook: docs/runbook.md#regfleetunhealthy

      - alert: RegfleetBrokerLost
        expr: regfleet_broker_connected{job="regfleet"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon has no connection to the broker
          runbook: docs/runbook.md#regfleetbrokerlost

      - alert: RegfleetSignalStale
        expr: |
          regfleet_signal_age_seconds{job="regfleet"} > 30
          and on (instance) regfleet_award_kw{job="regfleet"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: There is an award, but no signal to follow
          runbook: docs/runbook.md#regfleetsignalstale

      - alert: RegfleetScoreLow
        expr: |
          regfleet_performance_score{job="regfleet"}
          < ignoring (kind) regfleet_score_threshold{job="regfleet", kind="qualify"}
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The running block scores under the level that qualifies
          runbook: docs/runbook.md#regfleetscorelow

      - alert: RegfleetScoreFalling
        expr: |
          regfleet_rolling_score{job="regfleet"}
            < ignoring (kind) regfleet_score_threshold{job="regfleet", kind="floor"}
          and (
            predict_linear(regfleet_rolling_score{job="regfleet"}[6h], 12 * 3600)
              < ignoring (kind) regfleet_score_threshold{job="regfleet", kind="qualify"}
            or regfleet_rolling_score{job="regfleet"} - 0.05
              < ignoring (kind) regfleet_score_threshold{job="regfleet", kind="qualify"}
          )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The rolling score is near the level that qualifies, or will reach it within 12 hours
          runbook: docs/runbook.md#regfleetscorefalling

      - alert: RegfleetDisqualified
        expr: regfleet_disqualified{job="regfleet"} == 1
        labels: {severity: critical}
        annotations:
          summary: The rolling score disqualifies the fleet, so nothing is offered
          runbook: docs/runbook.md#regfleetdisqualified

      # What is counted just after a restart may come before the first scrape, and show no increase.
      - alert: RegfleetBidMissed
        expr: |
          increase(regfleet_missed_gates_total{job="regfleet"}[1h]) > 0
          or (regfleet_missed_gates_total{job="regfleet"} > 0
            and on (instance) time() - process_start_time_seconds{job="regfleet"} < 3600)
        labels: {severity: critical}
        annotations:
          summary: A gate closed without an offer
          runbook: docs/runbook.md#regfleetbidmissed

      - alert: RegfleetBidFallback
        expr: |
          increase(regfleet_fallbacks_total{job="regfleet"}[1h]) > 0
          or (regfleet_fallbacks_total{job="regfleet"} > 0
            and on (instance) time() - process_start_time_seconds{job="regfleet"} < 3600)
        labels: {severity: warning}
        annotations:
          summary: A safe offer was sent in place of a solved one
          runbook: docs/runbook.md#regfleetbidfallback

      - alert: RegfleetDevicesLost
        expr: |
          sum without (state) (regfleet_devices{job="regfleet", state=~"waiting|silent|benched"})
          > 0.1 * sum without (state) (regfleet_devices{job="regfleet"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than a tenth of the devices do not report or do not obey
          runbook: docs/runbook.md#regfleetdeviceslost

      - alert: RegfleetGatewayUnconfirmed
        expr: regfleet_gateways_unconfirmed{job="regfleet"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A gateway has stopped confirming its setpoints
          runbook: docs/runbook.md#regfleetgatewayunconfirmed

      - alert: RegfleetDepartureAtRisk
        expr: regfleet_devices_troubled{job="regfleet", reason=~"departure_at_risk|asleep"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A vehicle is set to leave short of its target
          runbook: docs/runbook.md#regfleetdepartureatrisk

      - alert: RegfleetDriversLeftShort
        expr: |
          regfleet_undelivered_ratio{job="regfleet", period="week"}
            > ignoring (period) regfleet_drivers_risk{job="regfleet"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over seven days, drivers are estimated to have lacked more energy than is allowed
          runbook: docs/runbook.md#regfleetdriversleftshort

      - alert: RegfleetChoreFailing
        expr: regfleet_chore_failing{job="regfleet"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Prices are not being read, or offers are not being written
          runbook: docs/runbook.md#regfleetchorefailing
