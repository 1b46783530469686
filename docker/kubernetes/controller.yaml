# The controller. It needs rbac.yaml, a ConfigMap and two Secrets, which docs/deploying.md shows how to make.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ryu-anchor
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 2Gi
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ryu-anchor
spec:
  replicas: 1
  strategy:
    type: Recreate  # One controller at a time. Traffic goes on in between.
  selector:
    matchLabels:
      app.kubernetes.io/name: ryu-anchor
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ryu-anchor
    spec:
      serviceAccountName: ryu-anchor
      # The SMF, the UPFs and the switches know the controller by one address: that of the node with this label.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet  # Otherwise no name of a Service resolves, such as etcd's.
      nodeSelector:
        ryu-anchor/controller: "true"
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: controller
          image: ryu-anchor  # Built with EXTRAS=kubernetes. Put your registry's name for it here.
          imagePullPolicy: IfNotPresent
          args:
            - run
            - --config-file=/etc/ryu-anchor/anchor.conf
            - --state-dir=/var/lib/ryu-anchor
            - --wsapi-host=0.0.0.0
            - --token-file=/run/ryu-anchor/token
            - --api-cert=/run/ryu-anchor-tls/tls.crt
            - --api-key=/run/ryu-anchor-tls/tls.key
            - --log-format=json
          ports:
            - {name: rest, containerPort: 8080}
            - {name: openflow, containerPort: 6653}
            - {name: pfcp, containerPort: 8805, protocol: UDP}
          startupProbe:
            httpGet: {path: /healthz, port: rest, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: rest, scheme: HTTPS}
            timeoutSeconds: 5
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
          volumeMounts:
            - {name: config, mountPath: /etc/ryu-anchor, readOnly: true}
            - {name: tokens, mountPath: /run/ryu-anchor, readOnly: true}
            - {name: tls, mountPath: /run/ryu-anchor-tls, readOnly: true}
            - {name: state, mountPath: /var/lib/ryu-anchor}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: ryu-anchor}}
        - {name: tokens, secret: {secretName: ryu-anchor}}
        - {name: tls, secret: {secretName: ryu-anchor-tls}}
        - {name: state, persistentVolumeClaim: {claimName: ryu-anchor}}
        - {name: scratch, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: ryu-anchor
spec:
  selector:
    app.kubernetes.io/name: ryu-anchor
  publishNotReadyAddresses: true  # With one switch down it is not ready, and that is when you want its API.
  ports:
    - {name: rest, port: 8080, targetPort: rest}
