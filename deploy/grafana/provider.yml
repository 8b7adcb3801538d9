apiVersion: 1
providers:
  - name: tinedb
    type: file
    options:
      path: /etc/grafana/dashboards
