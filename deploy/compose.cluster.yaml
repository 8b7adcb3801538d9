# Three nodes, Prometheus and a load generator. CLUSTER_SECRET_FILE names a file that the nodes' user,
# 10001, can read. docs/deployment.md lists the other variables.

x-build: &build
  context: ..
  args:
    RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
    RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
    PROFILE: ${PROFILE:-release}

x-node: &node
  image: tinedb:${IMAGE_TAG:-local}
  environment:
    # Fit only for test data, and only while the ports are published on loopback alone.
    TINEDB_ALLOW_ANONYMOUS: "true"
    TINEDB_PEER_LISTEN: 0.0.0.0:7071
    TINEDB_CLUSTER: a=node-a:7071,b=node-b:7071,c=node-c:7071
    TINEDB_CLUSTER_SECRET_FILE: /run/secrets/cluster
  secrets: [cluster]
  ports:
    - 127.0.0.1::7070
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 90s

services:
  node-a:
    <<: *node
    build:
      <<: *build
      target: server
    command: serve --node a
    volumes: ["a:/data"]

  node-b:
    <<: *node
    command: serve --node b
    volumes: ["b:/data"]

  node-c:
    <<: *node
    command: serve --node c
    volumes: ["c:/data"]

  load:
    image: tinedb-bench:${IMAGE_TAG:-local}
    build:
      <<: *build
      target: bench
    command: >-
      load --url http://node-a:7070,http://node-b:7070,http://node-c:7070
      ${LOAD_FLAGS:---workload bank --duration 60s}
    depends_on:
      node-a:
        condition: service_healthy
    read_only: true
    cap_drop: [ALL]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT-9090}:9090
    volumes:
      - ./prometheus/prometheus.cluster.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./prometheus/alerts.cluster.yml:/etc/prometheus/alerts.cluster.yml:ro
      - metrics:/prometheus

secrets:
  cluster:
    file: ${CLUSTER_SECRET_FILE:?name a file that holds the secret of the cluster}

volumes:
  a:
  b:
  c:
  metrics:
