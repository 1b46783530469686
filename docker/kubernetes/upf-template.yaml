# An edge anchor, for `kubernetes_template`. The controller makes one Deployment of it for each site in use, fills in
# the placeholders, adds the site to the name, and pins the pod to the site's node.
#
# The pod uses its node's network, which `anchorctl edge site` has set up. Put your own Open5GS image, n3_address
# and UE pools here. List every pool of the SMF's: Open5GS's default sessions have both IPv4 and IPv6.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: upf
spec:
  template:
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 2
      containers:
        - name: upf
          image: open5gs:2.8
          command: [sh, -c, 'printf "%s" "$SETTINGS" > /tmp/upf.yaml && exec open5gs-upfd -c /tmp/upf.yaml']
          env:
            - name: SETTINGS
              value: |
                global:
                  max:
                    ue: 4096
                    gtp_peer: 1024
                upf:
                  pfcp:
                    server:
                      - address: {address}
                        port: {port}
                  gtpu:
                    server:
                      - address: 192.168.70.100
                  session:
                    - subnet: 10.45.0.0/16
                      gateway: 10.45.0.1
                      dev: ogstun
                    - subnet: 2001:db8:cafe::/48
                      gateway: 2001:db8:cafe::1
                      dev: ogstun
          ports:
            - name: pfcp
              protocol: UDP
              containerPort: "{port}"
          securityContext:
            privileged: true  # For /dev/net/tun.
