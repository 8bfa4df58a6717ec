# Write a .env file beside this one, as docs/running.md shows. Then run `docker compose up`, and open
# http://localhost:4381/connect.
name: clover-example

services:
  # Holds the loopback that the next two share, as in a pod, so that either can restart by itself.
  network:
    image: docker.io/curlimages/curl:8.11.1
    command: [sleep, infinity]
    init: true
    ports: ["127.0.0.1:4381:4381"]
    restart: unless-stopped

  clover-sidecar:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      CLOVER_ENVIRONMENT: ${CLOVER_ENVIRONMENT:-sandbox}
      CLOVER_APP_ID: ${CLOVER_APP_ID:?}
      CLOVER_APP_SECRET: ${CLOVER_APP_SECRET:-}
      CLOVER_SIDECAR_CONNECT_LISTEN: 0.0.0.0:4381
      CLOVER_SIDECAR_MERCHANTS_DEFAULT: ${CLOVER_SIDECAR_MERCHANTS_DEFAULT:-} # whom the example calls
      CLOVER_SIDECAR_STORE_KIND: ${CLOVER_SIDECAR_STORE_KIND:-file}
      CLOVER_SIDECAR_STORE_PATH: /var/lib/clover-sidecar
      CLOVER_SIDECAR_STORE_URL: ${CLOVER_SIDECAR_STORE_URL:-postgres://postgres@postgres/postgres}
      CLOVER_SIDECAR_STORE_PASSWORD: ${CLOVER_SIDECAR_STORE_PASSWORD:-}
      CLOVER_SIDECAR_STORE_KEY: ${CLOVER_SIDECAR_STORE_KEY:?}
    network_mode: service:network
    # So that it is also stopped before its store.
    depends_on:
      postgres: {condition: service_started, required: false}
    volumes: ["grants:/var/lib/clover-sidecar"]
    tmpfs: [/tmp] # for the admin socket
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      test: [CMD, /usr/local/bin/clover-sidecar, wait, --timeout, 0s]
      interval: 5s
    stop_grace_period: 30s
    restart: unless-stopped

  app:
    image: docker.io/curlimages/curl:8.11.1
    command: [sh, -c, "while :; do curl -sS localhost:4380/v3/merchants/current; echo; sleep 30; done"]
    init: true
    network_mode: service:network
    depends_on:
      clover-sidecar: {condition: service_healthy}

  postgres:
    profiles: [postgres]
    image: docker.io/library/postgres:17
    environment:
      # Set it before the first start: Postgres keeps the password that its volume was made with.
      POSTGRES_PASSWORD: ${CLOVER_SIDECAR_STORE_PASSWORD:-}
    volumes: ["postgres:/var/lib/postgresql/data"]
    restart: unless-stopped

volumes:
  grants:
  postgres:
