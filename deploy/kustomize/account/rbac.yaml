apiVersion: v1
kind: ServiceAccount
metadata:
  name: clover-sidecar
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: clover-sidecar
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [clover-sidecar-grants]
    verbs: [get, update, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: clover-sidecar
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: clover-sidecar
subjects:
  - kind: ServiceAccount
    name: clover-sidecar
