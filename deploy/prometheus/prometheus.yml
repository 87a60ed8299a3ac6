global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts watch this job only. Give a shadow daemon another.
  - job_name: regfleet
    static_configs:
      - targets: ["daemon:9410"]
