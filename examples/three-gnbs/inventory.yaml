# Three gNBs, two edge sites and a core, on four switches. "aggregation" only forwards.
version: 1
n3_address: 192.168.70.100   # Every UPF holds this address.
ue_pools: [10.45.0.0/16, "2001:db8:cafe::/48"]

switches:
  west: 0x00001c34da5e0a01
  east: 0x00001c34da5e0b02
  aggregation: 0x00001c34da5e0c03
  datacentre: 0x0000b8599f11d004

links:
  - {a: west, a_port: 47, b: east, b_port: 47, latency: 2}
  - {a: west, a_port: 48, b: aggregation, b_port: 21, latency: 2}
  - {a: east, a_port: 48, b: aggregation, b_port: 22, latency: 2}
  - {a: aggregation, a_port: 49, b: datacentre, b_port: 52, latency: 3}

gnbs:
  - {cell: harbour, switch: west, port: 7, mac: "52:54:00:a1:10:07", address: 192.168.70.11}
  - {cell: market, switch: west, port: 8, mac: "52:54:00:3c:9e:21", address: 192.168.70.12}
  - {cell: ring-road, switch: east, port: 7, mac: "52:54:00:77:04:d3", address: 192.168.70.13}

upfs:
  - {site: market, switch: west, port: 31, mac: "52:54:00:e0:5b:18", pfcp: 172.22.0.21}
  - {site: ring-road, switch: east, port: 31, mac: "52:54:00:19:c2:6a", pfcp: 172.22.0.22}

core: {switch: datacentre, port: 33, mac: "52:54:00:8d:41:f0", pfcp: 172.22.0.20}
gateway: {switch: datacentre, port: 34, mac: "52:54:00:2b:66:05", address: 192.168.70.1}

hosts:
  - {name: smf, switch: datacentre, port: 35, mac: "52:54:00:5f:aa:3e", address: 192.168.70.5}
