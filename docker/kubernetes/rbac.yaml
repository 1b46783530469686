# What the `kubernetes` orchestrator may do, in the namespace that this is applied to.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ryu-anchor
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ryu-anchor
rules:
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, create, update, delete]
  # Only to log why an anchor is not ready.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ryu-anchor
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ryu-anchor
subjects:
  - kind: ServiceAccount
    name: ryu-anchor
