apiVersion: 1
providers:
  - name: regfleet
    type: file
    options:
      path: /etc/grafana/dashboards
