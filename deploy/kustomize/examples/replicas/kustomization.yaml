# The Deployment example with three replicas and a public connect listener.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../deployment
  - ingress.yaml
components:
  - ../../connect
replicas:
  - {name: shop, count: 3}
configMapGenerator:
  - name: clover-sidecar
    behavior: replace
    files: [config.yaml]
