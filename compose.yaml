# The demo with Prometheus, Alertmanager and Grafana: docker compose up --build
services:
  sidecar:
    build: .
    command: [demo, --data-dir, /var/lib/book-sidecar]
    read_only: true
    volumes: ["evidence:/var/lib/book-sidecar"]
    ports: ["127.0.0.1:9877:9877"]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts/book-sidecar.rules.yml:/etc/prometheus/book-sidecar.rules.yml:ro
    ports: ["127.0.0.1:9091:9090"]  # 9090 is a node's gRPC port

  alertmanager:
    image: prom/alertmanager:v0.28.1
    volumes:
      - ./alerts/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
    ports: ["127.0.0.1:9093:9093"]

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/fleet.json
      # Nothing here phones home.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED: "true"
      GF_SECURITY_DISABLE_GRAVATAR: "true"
    volumes:
      - ./deploy/compose/grafana-datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./deploy/compose/grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/book-sidecar.yml:ro
      - ./dashboards:/etc/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  evidence:
