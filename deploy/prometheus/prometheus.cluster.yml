global:
  scrape_interval: 1s
  evaluation_interval: 5s

rule_files:
  - alerts.yml
  - alerts.cluster.yml

scrape_configs:
  - job_name: tinedb
    static_configs:
      - targets: [node-a:7070, node-b:7070, node-c:7070]
