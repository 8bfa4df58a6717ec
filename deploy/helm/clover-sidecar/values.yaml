image:
  # Required: where you pushed the image that deploy/Dockerfile builds.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""

# A Secret of yours. Its keys are mounted beside the config file, which can name them as files.
# The chart makes no Secret, so no upgrade, rollback or uninstall can reset a grant or its key.
secretName: clover-sidecar
# Whether that Secret has the key app-secret. Without one the flow is PKCE.
appSecret: true

# The sidecar's config file. clover.environment and clover.app_id are required.
config:
  store:
    # kubernetes, postgres, redis or memory. The last ignores the two keys below.
    # For postgres, add `url`, and `password_file` with the name of a key in your Secret.
    kind: kubernetes
    # An empty Secret of yours, which the sidecar fills.
    secret_name: clover-sidecar-grants
    key_file: store-key

# The store to copy the grants from before the sidecar starts, written as config.store is. Its key_file
# and secret_name default to those above. docs/kubernetes.md has the steps, under "Changing store".
# Every pod copies, and does not start if that fails, so remove this afterwards. An upgrade with plain
# --reuse-values would keep it.
copyFrom: {}

# Let an upgrade change config.store.kind unchecked, because the grants are copied already or not wanted.
allowStoreChange: false

# Let this release use a grants Secret that another release in the namespace uses already.
shareGrants: false

# Listen on [::] and not on 0.0.0.0, for an IPv6 or dual-stack cluster.
ipv6: false

# What the application's start waits for: /readyz for the store, "/readyz?merchant=any" for a connected
# merchant too, or /livez for neither.
startupProbePath: /readyz

# More variables for the sidecar, such as OTEL_EXPORTER_OTLP_ENDPOINT.
env: []

resources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 128Mi}

# An account of yours to use. The default is to make one.
serviceAccountName: ""

# A Service for the connect listener alone. It needs config.connect.public_url.
service:
  enabled: false

# With a host: that Service, an Ingress to it, and https://<host> as the default public_url.
ingress:
  host: ""
  className: ""
  tlsSecretName: ""
  annotations: {}
