# The controller on the generated city, with Prometheus and Grafana. docs/deploying.md shows how to make the secrets.
name: ryu-anchor

services:
  controller:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: ryu-anchor
    command: [demo, --wsapi-host, 0.0.0.0, --token-file, /run/secrets/read_token]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    secrets: [read_token]
    ports: ["127.0.0.1:8080:8080"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    secrets: [read_token]
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/var/lib/grafana/dashboards:ro
    secrets: [grafana_password]
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    restart: unless-stopped

secrets:
  read_token:
    file: ./secrets/read_token
  grafana_password:
    file: ./secrets/grafana_password

volumes:
  prometheus:
