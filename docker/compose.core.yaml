# On top of compose.yaml: a real network in place of the generated city. Put anchor.conf, the topology and the
# inventory in ./config, with `read_token_file = /run/secrets/read_token`.
services:
  controller:
    command:
      - run
      - --config-file=/etc/ryu-anchor/anchor.conf
      - --state-dir=/var/lib/ryu-anchor
      - --wsapi-host=0.0.0.0
      - --token-file=/run/secrets/token
    # PFCP names addresses inside its messages, so it cannot pass through NAT.
    network_mode: host
    ports: !reset []
    volumes:
      - ./config:/etc/ryu-anchor:ro
      - state:/var/lib/ryu-anchor
    secrets: [token]

  prometheus:
    extra_hosts: ["controller:host-gateway"]

secrets:
  token:
    file: ./secrets/token

volumes:
  state:
