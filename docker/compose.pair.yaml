# On top of compose.yaml and compose.core.yaml, on each machine of a pair. anchor.conf needs `etcd` and `n4_interface`.
services:
  controller:
    build:
      args: {EXTRAS: etcd}
    command:
      - run
      - --config-file=/etc/ryu-anchor/anchor.conf
      - --wsapi-host=0.0.0.0
      - --token-file=/run/secrets/token
    # To add the N4 address, and to announce it. Docker gives capabilities only to root.
    user: root
    cap_add: [NET_ADMIN, NET_RAW]
