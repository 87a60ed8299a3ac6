# docs/runbook.md says what to do about each alert, and tests/deploy/alerts.yml tests them.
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

      # The register, by severity. What follows from a lost broker is left to that one alert.
      - alert: RegfleetFault
        expr: |
          regfleet_problems{job="regfleet", severity="fault"} > 0
          unless (regfleet_problems{job="regfleet", kind="setpoints_blocked"}
            and on (instance) regfleet_problems{job="regfleet", kind="broker_lost"} > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon is not doing its job: {{ $labels.kind }}"
          runbook: docs/runbook.md#{{ $labels.kind }}

      # A shadow commands nothing, so it raises neither of these.
      - alert: RegfleetCritical
        expr: |
          regfleet_problems{job="regfleet", severity="critical"} > 0
          unless (regfleet_problems{job="regfleet", kind=~"signal_stale|not_following|score_low"}
            and on (instance)
            regfleet_problems{job="regfleet", kind=~"broker_lost|setpoints_blocked"} > 0)
          unless on (instance) regfleet_shadow{job="regfleet"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A critical problem has lasted two minutes: {{ $labels.kind }}"
          runbook: docs/runbook.md#{{ $labels.kind }}

      - alert: RegfleetWarning
        expr: |
          regfleet_problems{job="regfleet", severity="warning"} > 0
          unless on (instance) regfleet_shadow{job="regfleet"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A warning has lasted 15 minutes: {{ $labels.kind }}"
          runbook: docs/runbook.md#{{ $labels.kind }}
