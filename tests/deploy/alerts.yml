# For `promtool test rules`. ALERTS is queried so that rewording a summary breaks nothing.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: RegfleetDown, one failed scrape is forgiven
    interval: 1m
    input_series:
      - {series: 'up{job="regfleet", instance="bad"}', values: 1x4 0x49}
      - {series: 'up{job="regfleet", instance="blip"}', values: 1x4 0 1x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDown", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetDown, no target at all
    interval: 1m
    input_series: []
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDown", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{}', value: 1}]

  - name: RegfleetScoreFalling, a trend or a near miss, but not a steady score
    interval: 1m
    input_series:
      - {series: 'regfleet_rolling_score{job="regfleet", instance="bad"}', values: 0.98-0.0004x200}
      - {series: 'regfleet_rolling_score{job="regfleet", instance="steady"}', values: 0.9x200}
      - {series: 'regfleet_rolling_score{job="regfleet", instance="flat"}', values: 0.79x200}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="bad", kind="floor"}', values: 0.95x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="bad", kind="qualify"}', values: 0.75x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="steady", kind="floor"}', values: 0.95x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="steady", kind="qualify"}', values: 0.75x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="flat", kind="floor"}', values: 0.95x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="flat", kind="qualify"}', values: 0.75x400}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetScoreFalling", alertstate="firing"})
        eval_time: 20m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetScoreFalling", alertstate="firing"})
        eval_time: 60m
        exp_samples: [{labels: '{instance="flat"}', value: 1}]
      - expr: sum by (instance) (ALERTS{alertname="RegfleetScoreFalling", alertstate="firing"})
        eval_time: 120m
        exp_samples: [{labels: '{instance="bad"}', value: 1}, {labels: '{instance="flat"}', value: 1}]

  - name: RegfleetBidMissed, for an hour, also when counted before the first scrape
    interval: 1m
    input_series:
      - {series: 'regfleet_missed_gates_total{job="regfleet", instance="bad", stage="day-ahead"}', values: 0x4 1x90}
      - {series: 'process_start_time_seconds{job="regfleet", instance="bad"}', values: -9000x95}
      - {series: 'regfleet_missed_gates_total{job="regfleet", instance="long-ago", stage="day-ahead"}', values: 3x95}
      - {series: 'process_start_time_seconds{job="regfleet", instance="long-ago"}', values: -9000x95}
      - {series: 'regfleet_missed_gates_total{job="regfleet", instance="restarted", stage="day-ahead"}', values: _x5 1x90}
      - {series: 'process_start_time_seconds{job="regfleet", instance="restarted"}', values: _x5 290x90}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBidMissed", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBidMissed", alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: '{instance="bad"}', value: 1}, {labels: '{instance="restarted"}', value: 1}]
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBidMissed", alertstate="firing"})
        eval_time: 70m
        exp_samples: []

  - name: RegfleetBidFallback, for an hour, also when counted before the first scrape
    interval: 1m
    input_series:
      - {series: 'regfleet_fallbacks_total{job="regfleet", instance="bad"}', values: 0x4 1x90}
      - {series: 'process_start_time_seconds{job="regfleet", instance="bad"}', values: -9000x95}
      - {series: 'regfleet_fallbacks_total{job="regfleet", instance="long-ago"}', values: 3x95}
      - {series: 'process_start_time_seconds{job="regfleet", instance="long-ago"}', values: -9000x95}
      - {series: 'regfleet_fallbacks_total{job="regfleet", instance="restarted"}', values: _x5 1x90}
      - {series: 'process_start_time_seconds{job="regfleet", instance="restarted"}', values: _x5 290x90}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBidFallback", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBidFallback", alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: '{instance="bad"}', value: 1}, {labels: '{instance="restarted"}', value: 1}]
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBidFallback", alertstate="firing"})
        eval_time: 70m
        exp_samples: []

  - name: RegfleetDevicesLost, a share of the fleet, not a few, and not departures
    interval: 1m
    input_series:
      - {series: 'regfleet_devices{job="regfleet", instance="bad", state="charging"}', values: 100x4 80x15}
      - {series: 'regfleet_devices{job="regfleet", instance="bad", state="silent"}', values: 0x4 20x15}
      - {series: 'regfleet_devices{job="regfleet", instance="few", state="charging"}', values: 95x20}
      - {series: 'regfleet_devices{job="regfleet", instance="few", state="silent"}', values: 5x20}
      - {series: 'regfleet_devices{job="regfleet", instance="left", state="charging"}', values: 100x4 0x15}
      - {series: 'regfleet_devices{job="regfleet", instance="left", state="silent"}', values: 0x20}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDevicesLost", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDevicesLost", alertstate="firing"})
        eval_time: 11m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetNoLeader, only when all stand by
    interval: 1m
    input_series:
      - {series: 'regfleet_standby{job="regfleet", instance="a"}', values: 0x4 1x5}
      - {series: 'regfleet_standby{job="regfleet", instance="b"}', values: 1x10}
    promql_expr_test:
      - expr: sum(ALERTS{alertname="RegfleetNoLeader", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: sum(ALERTS{alertname="RegfleetNoLeader", alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]

  - name: RegfleetUnhealthy, a lasting fault, unless a lost broker explains it
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="setpoints_blocked", severity="fault"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="setpoints_blocked", severity="fault"}', values: 0x4 1 0x49}
      - {series: 'regfleet_problems{job="regfleet", instance="cut-off", kind="setpoints_blocked", severity="fault"}', values: 1x50}
      - {series: 'regfleet_problems{job="regfleet", instance="cut-off", kind="broker_lost", severity="fault"}', values: 1x50}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetUnhealthy", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetUnhealthy", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetUnhealthy, a lost broker does not explain a failing store
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="store_failing", severity="fault"}', values: 1x5}
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="broker_lost", severity="fault"}', values: 1x5}
    promql_expr_test:
      - expr: sum by (kind) (ALERTS{alertname="RegfleetUnhealthy", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{kind="store_failing"}', value: 1}]

  - name: RegfleetBrokerLost, a reconnect is forgiven
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="broker_lost", severity="fault"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="broker_lost", severity="fault"}', values: 0x4 1 0x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBrokerLost", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBrokerLost", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetSignalStale, unless a lost broker explains it
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="signal_stale", severity="critical"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="signal_stale", severity="critical"}', values: 0x4 1 0x49}
      - {series: 'regfleet_problems{job="regfleet", instance="cut-off", kind="signal_stale", severity="critical"}', values: 1x50}
      - {series: 'regfleet_problems{job="regfleet", instance="cut-off", kind="broker_lost", severity="fault"}', values: 1x50}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetSignalStale", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetSignalStale", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetScoreLow, a poor start to a block is forgiven
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="score_low", severity="critical"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="score_low", severity="critical"}', values: 0x4 1x8 0x40}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetScoreLow", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetScoreLow", alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetDisqualified, at once
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="disqualified", severity="critical"}', values: 0x4 1x5}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDisqualified", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDisqualified", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetGatewayUnconfirmed, a lasting gap
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="gateway_unconfirmed", severity="warning"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="gateway_unconfirmed", severity="warning"}', values: 0x4 1 0x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetGatewayUnconfirmed", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetGatewayUnconfirmed", alertstate="firing"})
        eval_time: 11m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetDepartureAtRisk, a passing risk is forgiven
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="departure_at_risk", severity="warning"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="departure_at_risk", severity="warning"}', values: 0x4 1 0x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDepartureAtRisk", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDepartureAtRisk", alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetDriversLeftShort, over the week, and not for one driver
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="drivers_over_risk", severity="warning"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="drivers_over_risk", severity="warning"}', values: 0x4 1 0x49}
      - {series: 'regfleet_problems{job="regfleet", instance="one", kind="driver_left_short", severity="warning"}', values: 1x50}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDriversLeftShort", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDriversLeftShort", alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetChoreFailing, a retry is forgiven
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="job_failing", severity="warning"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="job_failing", severity="warning"}', values: 0x4 1 0x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetChoreFailing", alertstate="firing"})
        eval_time: 34m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetChoreFailing", alertstate="firing"})
        eval_time: 36m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetCritical, but not a short stray, a shadow, or what a fault explains
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="not_following", severity="critical"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="not_following", severity="critical"}', values: 0x4 1 1 0x49}
      - {series: 'regfleet_problems{job="regfleet", instance="shadow", kind="site_over_limit", severity="critical"}', values: 1x50}
      - {series: 'regfleet_shadow{job="regfleet", instance="shadow"}', values: 1x50}
      - {series: 'regfleet_problems{job="regfleet", instance="blocked", kind="not_following", severity="critical"}', values: 1x50}
      - {series: 'regfleet_problems{job="regfleet", instance="blocked", kind="setpoints_blocked", severity="fault"}', values: 1x50}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetCritical", alertstate="firing"})
        eval_time: 6m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetCritical", alertstate="firing"})
        eval_time: 8m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetWarning, but not one benching, one silent device, a shadow, or a lost fleet
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="devices_doubted", severity="warning"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="devices_doubted", severity="warning"}', values: 0x4 1x10 0x40}
      - {series: 'regfleet_problems{job="regfleet", instance="one", kind="devices_silent", severity="warning"}', values: 1x50}
      - {series: 'regfleet_problems{job="regfleet", instance="shadow", kind="readings_stale", severity="warning"}', values: 1x50}
      - {series: 'regfleet_shadow{job="regfleet", instance="shadow"}', values: 1x50}
      - {series: 'regfleet_problems{job="regfleet", instance="lost", kind="devices_doubted", severity="warning"}', values: 1x50}
      - {series: 'regfleet_devices{job="regfleet", instance="lost", state="benched"}', values: 20x50}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetWarning", alertstate="firing"})
        eval_time: 19m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetWarning", alertstate="firing"})
        eval_time: 21m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetIncident, for an hour after each, and not as one leaves the register
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="a", kind="bid_without_fleet", severity="warning"}', values: 0x4 1x74 2x69 1x20}
    promql_expr_test:
      - expr: sum by (severity) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: sum by (severity) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{severity="warning"}', value: 1}]
      - expr: sum by (severity) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 70m
        exp_samples: []
      - expr: sum by (severity) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 82m
        exp_samples: [{labels: '{severity="warning"}', value: 1}]
      - expr: sum by (severity) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 155m
        exp_samples: []

  - name: RegfleetIncident, also when it is there at the first scrape, or after a long outage
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="a", kind="store_reset", severity="critical"}', values: 1x9 stale _x89 1x9}
      - {series: 'regfleet_problems{job="regfleet", instance="a", kind="time_lost", severity="critical"}', values: 0x9 stale _x89 1x9}
    promql_expr_test:
      - expr: sum by (kind) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{kind="store_reset"}', value: 1}]
      - expr: sum by (kind) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 103m
        exp_samples: [{labels: '{kind="time_lost"}', value: 1}]

  - name: RegfleetIncident, not again when a standby takes over, and not for a shadow
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="a", kind="award_refused", severity="critical"}', values: 0 1x78 stale}
      - {series: 'regfleet_problems{job="regfleet", instance="b", kind="award_refused", severity="critical"}', values: 0x82 1x20}
      - {series: 'regfleet_standby{job="regfleet", instance="b"}', values: 1x82 0x20}
      - {series: 'regfleet_problems{job="regfleet", instance="shadow", kind="award_refused", severity="critical"}', values: 0x82 2x20}
      - {series: 'regfleet_shadow{job="regfleet", instance="shadow"}', values: 1x100}
    promql_expr_test:
      - expr: sum by (severity) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: '{severity="critical"}', value: 1}]
      - expr: sum by (severity) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 86m
        exp_samples: []

  - name: RegfleetIncident, not for an offer that is read back after all
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="a", kind="offer_unconfirmed", severity="critical"}', values: 0x4 1 0x9}
    promql_expr_test:
      - expr: sum by (kind) (ALERTS{alertname="RegfleetIncident", alertstate="firing"})
        eval_time: 7m
        exp_samples: []
