apiVersion: 1
providers:
  - name: ryu-anchor
    type: file
    options:
      path: /var/lib/grafana/dashboards
