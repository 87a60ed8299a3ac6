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

  - name: RegfleetFault, a lasting fault, unless a lost broker explains it
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="setpoints_blocked", severity="fault"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="setpoints_blocked", severity="fault"}', values: 0x4 1 0x49}
      - {series: 'regfleet_problems{job="regfleet", instance="cut-off", kind="setpoints_blocked", severity="fault"}', values: 1x50}
      - {series: 'regfleet_problems{job="regfleet", instance="cut-off", kind="broker_lost", severity="fault"}', values: 1x50}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetFault", alertstate="firing", kind="setpoints_blocked"})
        eval_time: 5m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetFault", alertstate="firing", kind="setpoints_blocked"})
        eval_time: 7m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]

  - name: RegfleetFault, a lost broker does not explain a failing store
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="store_failing", severity="fault"}', values: 1x5}
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="broker_lost", severity="fault"}', values: 1x5}
    promql_expr_test:
      - expr: sum by (kind) (ALERTS{alertname="RegfleetFault", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{kind="store_failing"}', value: 1}, {labels: '{kind="broker_lost"}', value: 1}]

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

  - name: RegfleetWarning, but not one benching, or a shadow
    interval: 1m
    input_series:
      - {series: 'regfleet_problems{job="regfleet", instance="bad", kind="devices_doubted", severity="warning"}', values: 0x4 1x49}
      - {series: 'regfleet_problems{job="regfleet", instance="blip", kind="devices_doubted", severity="warning"}', values: 0x4 1x10 0x40}
      - {series: 'regfleet_problems{job="regfleet", instance="shadow", kind="readings_stale", severity="warning"}', values: 1x50}
      - {series: 'regfleet_shadow{job="regfleet", instance="shadow"}', values: 1x50}
    promql_expr_test:
      - expr: sum by (instance) (ALERTS{alertname="RegfleetWarning", alertstate="firing"})
        eval_time: 19m
        exp_samples: []
      - expr: sum by (instance) (ALERTS{alertname="RegfleetWarning", alertstate="firing"})
        eval_time: 21m
        exp_samples: [{labels: '{instance="bad"}', value: 1}]
