# Three shards with a replica each, the proxy, Prometheus and Grafana. docs/compose.md has the variables.

x-slotwise: &slotwise
  image: ${CLUSTER_IMAGE:-slotwise:local}
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      BUILD_IMAGE: ${BUILD_IMAGE:-rust:1.95-bookworm}
      BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
      PROFILE: ${BUILD_PROFILE:-release}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-server-settings: &server-settings
  SLOTWISE_BIND: 0.0.0.0
  SLOTWISE_METRICS_PORT: 9100
  SLOTWISE_THREADS: 1
  SLOTWISE_REQUIREPASS: ${CLUSTER_PASSWORD:-}
  # Only this project's network and the host's loopback can reach them.
  SLOTWISE_PROTECTED_MODE: "no"

x-node: &node
  <<: *slotwise
  restart: unless-stopped
  stop_grace_period: 20s
  environment:
    <<: *server-settings
    SLOTWISE_APPENDONLY: "yes"
    SLOTWISE_SAVE: ""
    SLOTWISE_PRIMARYAUTH: ${CLUSTER_PASSWORD:-}
    SLOTWISE_CLUSTER_NODE_TIMEOUT: 5000
    # Slow enough to watch.
    SLOTWISE_CLUSTER_SLOT_MIGRATION_RATE_LIMIT: ${MIGRATION_RATE:-200kb}
  healthcheck:
    test: [CMD, slotwise, probe, "9100"]
    interval: 3s
    start_period: 10s

x-tool: &tool
  <<: *slotwise
  environment:
    SLOTWISECLI_PASSWORD: ${CLUSTER_PASSWORD:-}

x-healthy: &healthy
  condition: service_healthy

services:
  node-1:
    <<: *node
    command: node --cluster-announce-hostname node-1
    volumes: ["node-1:/data"]
  node-2:
    <<: *node
    command: node --cluster-announce-hostname node-2
    volumes: ["node-2:/data"]
  node-3:
    <<: *node
    command: node --cluster-announce-hostname node-3
    volumes: ["node-3:/data"]
  node-4:
    <<: *node
    command: node --cluster-announce-hostname node-4
    volumes: ["node-4:/data"]
  node-5:
    <<: *node
    command: node --cluster-announce-hostname node-5
    volumes: ["node-5:/data"]
  node-6:
    <<: *node
    command: node --cluster-announce-hostname node-6
    volumes: ["node-6:/data"]

  create:
    <<: *tool
    command: cluster create node-1:6379 node-2:6379 node-3:6379 node-4:6379 node-5:6379 node-6:6379 --replicas 1 --yes
    restart: on-failure:5
    depends_on: {node-1: *healthy, node-2: *healthy, node-3: *healthy, node-4: *healthy, node-5: *healthy, node-6: *healthy}

  proxy:
    <<: *slotwise
    command: proxy --seed node-1:6379 node-2:6379 node-3:6379
    restart: unless-stopped
    environment:
      <<: *server-settings
      SLOTWISE_BACKEND_PASSWORD: ${CLUSTER_PASSWORD:-}
    ports: ["127.0.0.1:${PROXY_PORT:-6379}:6379"]
    depends_on:
      create: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, slotwise, probe, "9100", --ready]
      interval: 3s
      start_period: 10s

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
    command: --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    restart: unless-stopped
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.0}
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/migrations.json
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/slotwise.yml:ro
      - ./deploy/grafana/providers.yml:/etc/grafana/provisioning/dashboards/slotwise.yml:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 30s

  # The profile "demo": a spare shard, which gets its share of the slots under load.
  node-7:
    <<: *node
    profiles: [demo]
    command: node --cluster-announce-hostname node-7
    volumes: ["node-7:/data"]
  node-8:
    <<: *node
    profiles: [demo]
    command: node --cluster-announce-hostname node-8
    volumes: ["node-8:/data"]

  load:
    <<: *tool
    profiles: [demo]
    command: load --seed proxy:6379 --keys ${DEMO_KEYS:-200000}
    depends_on: {proxy: *healthy}

  grow:
    <<: *tool
    profiles: [demo]
    entrypoint: [sh, -ec]
    command:
      - |
        sleep ${DEMO_DELAY:-20}
        slotwise cluster add-node node-7:6379 --seed node-1:6379 --yes
        slotwise cluster add-node node-8:6379 --replica-of node-7:6379 --seed node-1:6379 --yes
        slotwise cluster rebalance --seed node-1:6379 --yes
    depends_on: {proxy: *healthy, node-7: *healthy, node-8: *healthy}

volumes:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
  node-7:
  node-8:
  prometheus:
  grafana:
