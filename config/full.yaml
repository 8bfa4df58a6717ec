# yaml-language-server: $schema=schema.json
#
# Every setting with its default. A key with no value is unset; only the first two are required.
# A variable overrides each: CLOVER_<KEY> in the first section, as in CLOVER_URLS_API, and
# CLOVER_SIDECAR_<SECTION>_<KEY> in the others. [restart] marks what a reload does not take up.

clover:
  environment: sandbox # sandbox, na, eu, la or ap; not needed with urls.api [restart]
  app_id: ABCDEFGH12345 # from Clover's developer dashboard; not needed with only dashboard tokens [restart]
  app_secret_file: # or CLOVER_APP_SECRET
  flow: auto # code, pkce or implicit; auto is code with a secret and pkce without one
  # Origins that replace the environment's; http:// is for loopback only.
  # Once api is set, the others have no default.
  urls: # [restart]
    authorize: # where the merchant's browser goes to consent
    api: # the REST API and the token endpoints
    ecommerce: # the Ecommerce API
    tokenization: # card tokenization
  ca_file: # PEM certificates to trust beside the system's [restart]

# The application's listener.
proxy:
  listen: 127.0.0.1:4380 # or unix:PATH; beyond loopback it needs a caller key [restart]
  drop_in: false # answer Clover's token endpoints with placeholders, for an app with its own OAuth code
  take_over: # required in drop-in mode; whose tokens to keep: all, none or a list of ids; others are handed back
  jwt_placeholders: false # give placeholders the shape of a JWT, with the claims merchant_uuid and exp
  read_only: false # refuse every method but GET, HEAD and OPTIONS
  allow: [] # the calls to let through, such as "GET /v3/merchants/*/orders/**"; empty means all
  key_file: # the key that callers must send, 16 characters or more; or CLOVER_SIDECAR_PROXY_KEY
  max_connections: 2048
  header_timeout: 10s # for a caller to send a request's headers
  body_timeout: 30s # for a caller to send a body, or the first MiB of a larger one
  connect_timeout: 10s # to connect to Clover, TLS included
  reply_timeout: 60s # for Clover to begin its reply; REST Pay calls get 300s more
  idle_timeout: 2m # of silence in a reply's body, or on a caller's kept-alive connection

# The listener for the merchant's browser. It may be public.
connect:
  listen: 127.0.0.1:4381 # [restart]
  public_url: # how the browser reaches it; unset, http://localhost:<port>
  success_url: # where the browser goes afterwards, with merchant_id and employee_id added
  exchanges_per_second: 5 # authorization codes sent to Clover, and likewise refresh tokens that it refuses

# The operator's listeners.
admin:
  listen: 127.0.0.1:4382 # probes and metrics; the status page for loopback peers [restart]
  socket: # for the commands; unset, it is in the temporary directory [restart]
  quit: false # let loopback peers stop the sidecar with POST /quit

merchants:
  default: # the merchant for calls that name none; unset, they are refused unless only one merchant is admitted
  allow: [] # who may connect; empty means anyone who installed the app; it disconnects nobody
  seeds: [] # tokens that you already have: see seeds.yaml
  keep_fresh_for: 24h # how long after its last call a merchant is refreshed ahead, and keeps the store awake

# Where grants are kept. Outside production the default is memory.
store:
  kind: # file, postgres, redis or kubernetes, which follow from their place; or memory, which a restart empties [restart]
  path: # file: the directory, as an absolute path [restart]
  url: # postgres://USER@HOST/DATABASE; or redis://HOST:PORT, rediss:// for TLS [restart]
  password_file: # postgres, redis: or CLOVER_SIDECAR_STORE_PASSWORD
  ca_file: # postgres, redis: PEM certificates to trust instead of the system's [restart]
  client_cert_file: # postgres, redis: the PEM certificate to present
  client_key_file: # its PEM private key
  secret_name: # kubernetes: the Secret, which must exist [restart]
  namespace: # kubernetes: unset, the pod's [restart]
  key_file: # sealing keys, one a line: the first seals and all open; or CLOVER_SIDECAR_STORE_KEY
  may_forget: false # in production, use a Redis or a directory that is known to forget, at the risk of every grant
  lease: 30s # how long one replica has for a refresh, before another may take it over [restart]

# Pacing by Clover's rate limits.
limits:
  enabled: true # when off, calls leave at once and Clover's 429s reach the application
  token_per_second: 16 # for one merchant
  token_concurrent: 5
  app_per_second: 50 # for the whole app
  app_concurrent: 10
  max_wait: 30s # how long a call may queue before it gets rate_limited
  max_queued: 1500 # payments are counted apart
  replicas: 1 # how many sidecars divide the limits, on the kubernetes store or while the store is down

# What follows SIGTERM.
shutdown:
  delay: 0s # how long to keep serving first
  timeout: 25s # how long calls and refreshes then have to finish

# Log lines, which go to standard error.
log:
  level: info # error, warn, info, debug or trace
  format: auto # json or text; auto is text on a terminal [restart]
  access: false # a line for each call, without query values
