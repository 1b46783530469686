# On top of compose.yaml and compose.core.yaml, on each machine of a pair. anchor.conf needs `etcd` and `n4_interface`.
# Clients follow the leader from one machine to the other, so REST is on the network, with TLS.
services:
  controller:
    build:
      args: {EXTRAS: etcd}
    command:
      - run
      - --config-file=/etc/ryu-anchor/anchor.conf
      - --wsapi-host=0.0.0.0
      - --token-file=/run/secrets/token
      - --api-cert=/run/secrets/api_cert
      - --api-key=/run/secrets/api_key
    secrets: [api_cert, api_key]
    # To add the N4 address, and to announce it. Docker gives capabilities only to root.
    user: root
    cap_add: [NET_ADMIN, NET_RAW]

  prometheus:
    command:
      - --config.file=/etc/prometheus/prometheus-tls.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    secrets: [api_cert]

secrets:
  api_cert:
    file: ./secrets/api.pem
  api_key:
    file: ./secrets/api.key
