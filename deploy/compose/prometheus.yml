global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [book-sidecar.rules.yml]
alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]
scrape_configs:
  - job_name: book-sidecar
    static_configs:
      - targets: ["sidecar:9877"]
