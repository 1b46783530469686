global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ryu-anchor
    authorization:
      credentials_file: /run/secrets/read_token
    static_configs:
      - targets: ["controller:8080"]
