# The sidecar's account, and its right to the Secret clover-sidecar-grants.
#
# Apply it once, apart from any workload: a pod that is draining still needs it to save its last refresh.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - rbac.yaml
commonAnnotations:
  argocd.argoproj.io/sync-options: Prune=false,Delete=false
  kustomize.toolkit.fluxcd.io/prune: disabled
