clover:
  environment: sandbox
  app_id: ABCDEFGH12345
  app_secret_file: app-secret
merchants:
  default: MERCHANT00001 # whom the example calls
store:
  kind: kubernetes
  secret_name: clover-sidecar-grants
  key_file: store-key
connect:
  public_url: https://clover.example.com
limits:
  replicas: 3 # each takes a third of Clover's rate limits
