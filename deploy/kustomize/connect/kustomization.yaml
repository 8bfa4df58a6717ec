# Opens the connect listener, and no other, to the Service clover-sidecar-connect.
# List it after the pod component.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - service.yaml
configurations:
  - names.yaml
patches:
  - path: pod.yaml
    target:
      kind: Deployment|StatefulSet
      labelSelector: clover-sidecar/inject=true
