# ../pod and ../account together, for Argo CD and Flux, which are told to keep the account.
# `kubectl delete -k` would take it from pods that are draining, so with kubectl use the two apart.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - ../account
components:
  - ../pod
