replicas: 1

# See ../clover-sidecar/values.yaml.
clover:
  image:
    repository: registry.example.com/clover-sidecar
  config:
    clover:
      environment: sandbox
      app_id: ABCDEFGH12345
    merchants:
      default: MERCHANT00001
