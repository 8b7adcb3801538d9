groups:
  - name: tinedb
    rules:
      - alert: TinedbDown
        expr: up{job="tinedb"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The server does not answer, or refuses Prometheus's token.

      - alert: TinedbRefusesWrites
        expr: increase(tinedb_errors_total{code=~"storage_failed|out_of_memory"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Writes fail with {{ $labels.code }}.

      # A failed checkpoint or background sync refuses no request, so the rule above stays quiet.
      - alert: TinedbStorageFails
        expr: increase(tinedb_storage_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A checkpoint, sync or append failed, or the data folder was changed; the log has the cause.

      - alert: TinedbNearMemoryLimit
        expr: tinedb_memory_used_bytes > 0.9 * tinedb_memory_limit_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Writes will soon be refused; delete keys, or raise --max-memory.

      - alert: TinedbInternalErrors
        expr: increase(tinedb_errors_total{code="internal"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Requests hit a bug in the server; its log has the details.

      - alert: TinedbOverloaded
        expr: rate(tinedb_errors_total{code="overloaded"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A queue stays full; add cores, or send fewer long transactions.

      - alert: TinedbContended
        expr: rate(tinedb_conflicts_total[5m]) > rate(tinedb_commits_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More attempts conflict than commit; look for a key that most transactions write.
