# For `promtool test rules`. The node `ill` has every trouble, and `well` has only passing ones.
rule_files: [alerts.cluster.yml]

tests:
  - interval: 15s
    input_series:
      - {series: 'tinedb_cluster_has_leader{instance="ill"}', values: 1 0+0x40}
      - {series: 'tinedb_cluster_has_leader{instance="well"}', values: 1+0x39 0 1}
      - {series: 'tinedb_cluster_lag_entries{instance="ill", node="c"}', values: 0+50x41}
      - {series: 'tinedb_cluster_lag_entries{instance="well", node="b"}', values: 2+0x38 900 900 1}
      - {series: 'tinedb_cluster_term{instance="ill"}', values: 1+1x41}
      - {series: 'tinedb_cluster_term{instance="well"}', values: 1+0x20 2+0x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TinedbNoLeader", instance="ill"}', value: 1}
          - {labels: '{alertname="TinedbNodeLags", instance="ill"}', value: 1}
          - {labels: '{alertname="TinedbKeepsElecting", instance="ill"}', value: 1}
