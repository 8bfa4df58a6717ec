# yaml-language-server: $schema=schema.json
#
# One sidecar whose grants outlive it, for known merchants and known calls.

clover:
  environment: na
  app_id: ABCDEFGH12345
  app_secret_file: secrets/app-secret # a relative path starts at this file

proxy:
  # Any other call gets 403. `*` is one segment, and a final `**` is any number.
  allow:
    - GET /v3/merchants/*/items/**
    - GET /v3/merchants/*/orders/**
    - POST /v3/merchants/*/orders

connect:
  # Put this listener, and no other, behind your HTTPS front end.
  listen: 0.0.0.0:4381
  # In Clover's dashboard, make https://connect.example.com the app's Site URL.
  public_url: https://connect.example.com
  success_url: https://app.example.com/connected

merchants:
  # Without this list, anyone who installed the app may connect.
  allow: [MERCHANT00001, MERCHANT00002]

store:
  path: /var/lib/clover-sidecar
  # Make it with `openssl rand -base64 32`, and back it up: the grants cannot be read without it.
  key_file: secrets/store-key

shutdown:
  delay: 5s # keep serving while the application finishes

log:
  access: true
