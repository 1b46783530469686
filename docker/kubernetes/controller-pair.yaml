# Two controllers, in place of controller.yaml. The ConfigMap's anchor.conf needs `etcd` and `n4_interface`.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ryu-anchor
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}  # A leader that is stopped hands over first.
  selector:
    matchLabels:
      app.kubernetes.io/name: ryu-anchor
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ryu-anchor
    spec:
      serviceAccountName: ryu-anchor
      # Its ports are the node's, so the two land on different nodes. Label two that share the N4 LAN.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet  # Otherwise no name of a Service resolves, such as etcd's.
      nodeSelector:
        ryu-anchor/controller: "true"
      securityContext:
        runAsUser: 0  # Kubernetes gives capabilities only to root.
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: controller
          image: ryu-anchor  # Built with EXTRAS=kubernetes,etcd. Put your registry's name for it here.
          imagePullPolicy: IfNotPresent
          env:
            - name: NODE_ADDRESS
              valueFrom: {fieldRef: {fieldPath: status.hostIP}}
          args:
            - run
            - --config-file=/etc/ryu-anchor/anchor.conf
            - --wsapi-host=0.0.0.0
            - --ofp-listen-host=$(NODE_ADDRESS)
            - --api-url=https://$(NODE_ADDRESS):8080
            - --token-file=/run/ryu-anchor/token
            - --api-cert=/run/ryu-anchor-tls/tls.crt
            - --api-key=/run/ryu-anchor-tls/tls.key
            - --log-format=json
          ports:
            - {name: rest, containerPort: 8080}
            - {name: openflow, containerPort: 6653}
          startupProbe:
            httpGet: {path: /healthz, port: rest, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: rest, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: rest, scheme: HTTPS}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [NET_ADMIN, NET_RAW]  # To add the N4 address, and to announce it.
          volumeMounts:
            - {name: config, mountPath: /etc/ryu-anchor, readOnly: true}
            - {name: tokens, mountPath: /run/ryu-anchor, readOnly: true}
            - {name: tls, mountPath: /run/ryu-anchor-tls, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: ryu-anchor}}
        - {name: tokens, secret: {secretName: ryu-anchor}}
        - {name: tls, secret: {secretName: ryu-anchor-tls}}
        - {name: scratch, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ryu-anchor
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ryu-anchor
---
apiVersion: v1
kind: Service
metadata:
  name: ryu-anchor
spec:
  selector:
    app.kubernetes.io/name: ryu-anchor
  publishNotReadyAddresses: true
  ports:
    - {name: rest, port: 8080, targetPort: rest}
