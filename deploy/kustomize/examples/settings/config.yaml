# A file's name here is a key of the Secret clover-sidecar, which is mounted beside this file.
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
