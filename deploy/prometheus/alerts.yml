# Each kind of problem in the daemon's register belongs to one alert. docs/runbook.md maps them,
# and tests/deploy/alerts.yml tests them.
groups:
  - name: regfleet
    rules:
      # What the register cannot know.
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

      # Kinds with an alert of their own. What follows from a lost broker is left to that alert.
      - alert: RegfleetUnhealthy
        expr: |
          regfleet_problems{job="regfleet", severity="fault", kind!="broker_lost"} > 0
          unless (regfleet_problems{job="regfleet", kind="setpoints_blocked"}
            and on (instance) regfleet_problems{job="regfleet", kind="broker_lost"} > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon is not doing its job: {{ $labels.kind }}"
          runbook: docs/runbook.md#{{ $labels.kind }}

      - alert: RegfleetBrokerLost
        expr: regfleet_problems{job="regfleet", kind="broker_lost"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon has no connection to the broker
          runbook: docs/runbook.md#broker_lost

      - alert: RegfleetSignalStale
        expr: |
          regfleet_problems{job="regfleet", kind="signal_stale"} > 0
          unless on (instance) regfleet_problems{job="regfleet", kind="broker_lost"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: There is an award, but no signal to follow
          runbook: docs/runbook.md#signal_stale

      - alert: RegfleetScoreLow
        expr: regfleet_problems{job="regfleet", kind="score_low"} > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The running block scores under the level that qualifies
          runbook: docs/runbook.md#score_low

      - alert: RegfleetDisqualified
        expr: regfleet_problems{job="regfleet", kind="disqualified"} > 0
        labels: {severity: critical}
        annotations:
          summary: The rolling score disqualifies the fleet, so nothing is offered
          runbook: docs/runbook.md#disqualified

      - alert: RegfleetGatewayUnconfirmed
        expr: regfleet_problems{job="regfleet", kind="gateway_unconfirmed"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A gateway has stopped confirming its setpoints
          runbook: docs/runbook.md#gateway_unconfirmed

      - alert: RegfleetDepartureAtRisk
        expr: regfleet_problems{job="regfleet", kind="departure_at_risk"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A vehicle is set to leave short of its target
          runbook: docs/runbook.md#departure_at_risk

      - alert: RegfleetDriversLeftShort
        expr: regfleet_problems{job="regfleet", kind="drivers_over_risk"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over seven days, drivers are estimated to have lacked more energy than is allowed
          runbook: docs/runbook.md#drivers_over_risk

      - alert: RegfleetChoreFailing
        expr: regfleet_problems{job="regfleet", kind="job_failing"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Prices are not being read, or offers are not being written
          runbook: docs/runbook.md#job_failing

      # The register keeps these two for a day. Counters give each an hour, however many there are.
      # What is counted just after a restart may come before the first scrape, and show no increase.
      - alert: RegfleetBidMissed
        expr: |
          increase(regfleet_missed_gates_total{job="regfleet"}[1h]) > 0
          or (regfleet_missed_gates_total{job="regfleet"} > 0
            and on (instance) time() - process_start_time_seconds{job="regfleet"} < 3600)
        labels: {severity: critical, kind: gate_missed}
        annotations:
          summary: A gate closed without an offer
          runbook: docs/runbook.md#gate_missed

      - alert: RegfleetBidFallback
        expr: |
          increase(regfleet_fallbacks_total{job="regfleet"}[1h]) > 0
          or (regfleet_fallbacks_total{job="regfleet"} > 0
            and on (instance) time() - process_start_time_seconds{job="regfleet"} < 3600)
        labels: {severity: warning, kind: bid_fallback}
        annotations:
          summary: A safe offer was sent in place of a solved one
          runbook: docs/runbook.md#bid_fallback

      # The register names a single device, and a large fleet nearly always has one.
      - alert: RegfleetDevicesLost
        expr: |
          sum without (state) (regfleet_devices{job="regfleet", state=~"waiting|silent|benched"})
          > 0.1 * sum without (state) (regfleet_devices{job="regfleet"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than a tenth of the devices do not report or do not obey
          runbook: docs/runbook.md#regfleetdeviceslost

      # Every other kind, and any new one. A shadow commands nothing, so it raises none of these.
      - alert: RegfleetCritical
        expr: |
          regfleet_problems{job="regfleet", severity="critical",
            kind!~"signal_stale|score_low|disqualified|gate_missed",
            kind!~"store_reset|market_changed|award_refused|time_lost|offer_unconfirmed"} > 0
          unless (regfleet_problems{job="regfleet", kind="not_following"} and on (instance)
            regfleet_problems{job="regfleet", kind=~"broker_lost|setpoints_blocked"} > 0)
          unless on (instance) regfleet_shadow{job="regfleet"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A critical problem has lasted two minutes: {{ $labels.kind }}"
          runbook: docs/runbook.md#{{ $labels.kind }}

      - alert: RegfleetWarning
        expr: |
          regfleet_problems{job="regfleet", severity="warning",
            kind!~"gateway_unconfirmed|departure_at_risk|drivers_over_risk|job_failing",
            kind!~"bid_fallback|devices_silent|devices_disobey",
            kind!~"records_lost|state_damaged|bid_without_fleet|driver_left_short"} > 0
          unless (regfleet_problems{job="regfleet", kind="devices_doubted"}
            and on (instance) ALERTS{alertname="RegfleetDevicesLost", alertstate="firing"})
          unless on (instance) regfleet_shadow{job="regfleet"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A warning has lasted 15 minutes: {{ $labels.kind }}"
          runbook: docs/runbook.md#{{ $labels.kind }}

      # These stay in the register for a day, and pass to a standby that takes over. So they are
      # counted for whichever daemon leads, and alert for an hour after that count rises.
      - record: regfleet:incidents
        expr: |
          max without (instance) (
            (regfleet_problems{job="regfleet",
                kind=~"store_reset|market_changed|award_refused|time_lost|offer_unconfirmed"}
              or regfleet_problems{job="regfleet",
                kind=~"records_lost|state_damaged|bid_without_fleet|driver_left_short"})
            unless on (instance) regfleet_standby{job="regfleet"} == 1
            unless on (instance) regfleet_shadow{job="regfleet"} == 1
          )

      # Against the last count known, since the daemon may have been down in between.
      - record: regfleet:incidents:new
        expr: |
          regfleet:incidents
          - (last_over_time(regfleet:incidents[1d] offset 1m) or 0 * regfleet:incidents)

      # Its severity is that of the kind.
      - alert: RegfleetIncident
        expr: regfleet:incidents > 0 and max_over_time(regfleet:incidents:new[1h]) > 0
        for: 1m
        annotations:
          summary: "Something went wrong within the last hour: {{ $labels.kind }}"
          runbook: docs/runbook.md#{{ $labels.kind }}
