# For `promtool test rules`. The server `ill` has every trouble, and `well` has none.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="tinedb", instance="ill"}', values: 1 1 0+0x20}
      - {series: 'up{job="tinedb", instance="well"}', values: 1+0x22}
      - {series: 'tinedb_errors_total{instance="ill", code="storage_failed"}', values: 0+1x22}
      - {series: 'tinedb_errors_total{instance="ill", code="out_of_memory"}', values: 0+1x22}
      - {series: 'tinedb_errors_total{instance="ill", code="internal"}', values: 0+1x22}
      - {series: 'tinedb_errors_total{instance="ill", code="overloaded"}', values: 0+1x22}
      - {series: 'tinedb_errors_total{instance="well", code="check_failed"}', values: 0+9x22}
      - {series: 'tinedb_errors_total{instance="well", code="internal"}', values: 3+0x22}
      - {series: 'tinedb_errors_total{instance="well", code="overloaded"}', values: 0+0x18 5+0x3}
      - {series: 'tinedb_storage_failures_total{instance="ill"}', values: 0+1x22}
      - {series: 'tinedb_storage_failures_total{instance="well"}', values: 2+0x22}
      - {series: 'tinedb_commits_total{instance="ill"}', values: 0+100x22}
      - {series: 'tinedb_conflicts_total{instance="ill"}', values: 0+200x22}
      - {series: 'tinedb_commits_total{instance="well"}', values: 0+100x22}
      - {series: 'tinedb_conflicts_total{instance="well"}', values: 0+10x22}
      - {series: 'tinedb_memory_used_bytes{instance="ill"}', values: 95+0x22}
      - {series: 'tinedb_memory_limit_bytes{instance="ill"}', values: 100+0x22}
      - {series: 'tinedb_memory_used_bytes{instance="well"}', values: 80+0x22}
      - {series: 'tinedb_memory_limit_bytes{instance="well"}', values: 100+0x22}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TinedbDown", instance="ill"}', value: 1}
          - {labels: '{alertname="TinedbRefusesWrites", instance="ill"}', value: 2}
          - {labels: '{alertname="TinedbStorageFails", instance="ill"}', value: 1}
          - {labels: '{alertname="TinedbNearMemoryLimit", instance="ill"}', value: 1}
          - {labels: '{alertname="TinedbInternalErrors", instance="ill"}', value: 1}
          - {labels: '{alertname="TinedbOverloaded", instance="ill"}', value: 1}
          - {labels: '{alertname="TinedbContended", instance="ill"}', value: 1}
