# On top of compose.yaml: a real network in place of the generated city. Put anchor.conf, the topology and the
# inventory in ./config, with `read_token_file = /run/secrets/read_token`.
services:
  controller:
    command:
      - run
      - --config-file=/etc/ryu-anchor/anchor.conf
      - --state-dir=/var/lib/ryu-anchor
      - --wsapi-host=127.0.0.1
      - --token-file=/run/secrets/token
    # PFCP names addresses inside its messages, so it cannot pass through NAT.
    network_mode: host
    ports: !reset []
    volumes:
      - ./config:/etc/ryu-anchor:ro
      - state:/var/lib/ryu-anchor
    secrets: [token]

  # These two share the host's loopback with the controller, so that no token leaves the machine.
  prometheus:
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    network_mode: host
    ports: !reset []
    extra_hosts: ["controller:127.0.0.1"]

  grafana:
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
    network_mode: host
    ports: !reset []
    extra_hosts: ["prometheus:127.0.0.1"]

secrets:
  token:
    file: ./secrets/token

volumes:
  state:
