# The server, Prometheus and a load generator. `--profile grafana` adds Grafana.
# docs/deployment.md lists the variables.

x-build: &build
  context: ..
  args:
    # These repeat the Dockerfile's defaults, since docker-compose 1 passes an unset argument as empty.
    RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
    RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
    PROFILE: ${PROFILE:-release}

services:
  tinedb:
    image: tinedb:${IMAGE_TAG:-local}
    build:
      <<: *build
      target: server
    environment:
      # Fit only for test data, and only while the port is published on loopback alone.
      TINEDB_ALLOW_ANONYMOUS: "true"
      TINEDB_FSYNC: ${TINEDB_FSYNC:-always}
    ports:
      - 127.0.0.1:${TINEDB_PORT-7070}:7070
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    # Longer than a transaction may run, so that a stop answers those in flight.
    stop_grace_period: 90s

  load:
    image: tinedb-bench:${IMAGE_TAG:-local}
    build:
      <<: *build
      target: bench
    command: load --url http://tinedb:7070 ${LOAD_FLAGS:---workload bank --duration 60s}
    depends_on:
      tinedb:
        condition: service_healthy
    read_only: true
    cap_drop: [ALL]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT-9090}:9090
    volumes:
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - metrics:/prometheus

  grafana:
    profiles: [grafana]
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tinedb.json
    ports:
      - 127.0.0.1:${GRAFANA_PORT-3000}:3000
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/tinedb.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/tinedb.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/tinedb.json:ro
    depends_on: [prometheus]

volumes:
  data:
  metrics:
