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

  - name: RegfleetUnhealthy, a lasting fault
    interval: 1m
    input_series:
      - {series: 'regfleet_healthy{job="regfleet", instance="bad"}', values: 1x4 0x49}
      - {series: 'regfleet_healthy{job="regfleet", instance="blip"}', values: 1x4 0 1x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetUnhealthy", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetUnhealthy", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetBrokerLost, a reconnect is forgiven
    interval: 1m
    input_series:
      - {series: 'regfleet_broker_connected{job="regfleet", instance="bad"}', values: 1x4 0x49}
      - {series: 'regfleet_broker_connected{job="regfleet", instance="blip"}', values: 1x4 0 1x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBrokerLost", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetBrokerLost", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetSignalStale, only under an award
    interval: 1m
    input_series:
      - {series: 'regfleet_signal_age_seconds{job="regfleet", instance="bad"}', values: 1x4 60+60x9}
      - {series: 'regfleet_award_kw{job="regfleet", instance="bad", direction="down"}', values: 50x15}
      - {series: 'regfleet_signal_age_seconds{job="regfleet", instance="idle"}', values: 60+60x15}
      - {series: 'regfleet_award_kw{job="regfleet", instance="idle", direction="down"}', values: 0x15}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetSignalStale", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetSignalStale", alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetScoreLow, no score is not a low score
    interval: 1m
    input_series:
      - {series: 'regfleet_performance_score{job="regfleet", instance="bad"}', values: 0.9x4 0.7x20}
      - {series: 'regfleet_performance_score{job="regfleet", instance="idle"}', values: NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="bad", kind="floor"}', values: 0.95x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="bad", kind="qualify"}', values: 0.75x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="idle", kind="floor"}', values: 0.95x400}
      - {series: 'regfleet_score_threshold{job="regfleet", instance="idle", kind="qualify"}', values: 0.75x400}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetScoreLow", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetScoreLow", alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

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

  - name: RegfleetDisqualified, at once
    interval: 1m
    input_series:
      - {series: 'regfleet_disqualified{job="regfleet", instance="bad"}', values: 0x4 1x5}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDisqualified", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDisqualified", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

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

  - name: RegfleetGatewayUnconfirmed, a lasting gap
    interval: 1m
    input_series:
      - {series: 'regfleet_gateways_unconfirmed{job="regfleet", instance="bad"}', values: 0x4 1x49}
      - {series: 'regfleet_gateways_unconfirmed{job="regfleet", instance="blip"}', values: 0x4 1 0x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetGatewayUnconfirmed", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetGatewayUnconfirmed", alertstate="firing"})
        eval_time: 11m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetDepartureAtRisk, but not a benched device
    interval: 1m
    input_series:
      - {series: 'regfleet_devices_troubled{job="regfleet", instance="bad", reason="departure_at_risk"}', values: 0x4 1x49}
      - {series: 'regfleet_devices_troubled{job="regfleet", instance="blip", reason="departure_at_risk"}', values: 0x4 1 0x49}
      - {series: 'regfleet_devices_troubled{job="regfleet", instance="bad", reason="benched"}', values: 4x20}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDepartureAtRisk", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetDepartureAtRisk", alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetDriversLeftShort, over the week and by each daemon's own risk
    interval: 1m
    input_series:
      - {series: 'regfleet_undelivered_ratio{job="regfleet", instance="bad", period="week"}', values: 0x4 0.02x20}
      - {series: 'regfleet_drivers_risk{job="regfleet", instance="bad"}', values: 0.01x25}
      - {series: 'regfleet_undelivered_ratio{job="regfleet", instance="bold", period="week"}', values: 0.02x25}
      - {series: 'regfleet_undelivered_ratio{job="regfleet", instance="bold", period="day"}', values: 0.2x25}
      - {series: 'regfleet_drivers_risk{job="regfleet", instance="bold"}', values: 0.05x25}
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
      - {series: 'regfleet_chore_failing{job="regfleet", instance="bad", chore="dataminer"}', values: 0x4 1x49}
      - {series: 'regfleet_chore_failing{job="regfleet", instance="blip", chore="dataminer"}', values: 0x4 1 0x49}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetChoreFailing", alertstate="firing"})
        eval_time: 34m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetChoreFailing", alertstate="firing"})
        eval_time: 36m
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
