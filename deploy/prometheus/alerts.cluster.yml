# For the nodes of a cluster, beside alerts.yml.
groups:
  - name: tinedb-cluster
    rules:
      - alert: TinedbNoLeader
        expr: tinedb_cluster_has_leader == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: This node reaches no leader, so it answers only stale reads; see `tinedb cluster`.

      # Under load a healthy follower is always an entry or two behind.
      - alert: TinedbNodeLags
        expr: min_over_time(tinedb_cluster_lag_entries[1m]) > 16
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The node {{ $labels.node }} stays behind the leader; it may be down, cut off or out of disk.

      - alert: TinedbKeepsElecting
        expr: changes(tinedb_cluster_term[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: The leader keeps changing; look for stalls of the network or a disk, or raise --election-timeout.
