# For compose.pair.yaml, where the API is HTTPS. Its certificate must also name 127.0.0.1.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ryu-anchor
    scheme: https
    tls_config:
      ca_file: /run/secrets/api_cert
    authorization:
      credentials_file: /run/secrets/read_token
    static_configs:
      - targets: ["127.0.0.1:8080"]
