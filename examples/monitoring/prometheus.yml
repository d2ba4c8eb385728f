global:
  scrape_interval: 30s
  evaluation_interval: 30s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: reconciler
    static_configs:
      # One for each node. Start one on another machine with --metrics 0.0.0.0:9478, and name that port.
      - targets: ["127.0.0.1:9477"]

  # For nodes that have `pushgateway`. Without honor_labels, their series would lose `job` and `instance`.
  - job_name: pushgateway
    honor_labels: true
    static_configs:
      - targets: ["127.0.0.1:9091"]
