global:
  # Short enough to follow a load test.
  scrape_interval: 1s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tinedb
    static_configs:
      - targets: [tinedb:7070]
