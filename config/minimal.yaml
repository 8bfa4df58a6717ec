# yaml-language-server: $schema=schema.json
#
# The least that works: `clover-sidecar run --config minimal.yaml`.
# Grants are kept in memory, so merchants must consent again after a restart. Production needs a store.

clover:
  environment: sandbox # or na, eu, la, ap
  app_id: ABCDEFGH12345 # from Clover's developer dashboard

  # With the App Secret, a refresh whose reply is lost can be recovered.
  # Name a file that holds it, or set CLOVER_APP_SECRET. Without it the flow is PKCE.
  # app_secret_file: app-secret
