global:
  scrape_interval: 2s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: slotwise-proxy
    static_configs:
      - targets: ["proxy:9100"]
  - job_name: slotwise-node
    static_configs:
      - targets: ["node-1:9100", "node-2:9100", "node-3:9100", "node-4:9100", "node-5:9100", "node-6:9100"]
      # These only run under the profile "demo".
      - targets: ["node-7:9100", "node-8:9100"]
        labels: {spare: "true"}
