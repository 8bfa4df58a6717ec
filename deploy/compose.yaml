# Put CLOVER_APP_ID, CLOVER_APP_SECRET and CLOVER_SIDECAR_STORE_KEY (`openssl rand -base64 32`) in
# a .env file beside this one, run `docker compose up`, and open http://localhost:4381/connect.
name: clover-example

services:
  clover-sidecar:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      CLOVER_ENVIRONMENT: ${CLOVER_ENVIRONMENT:-sandbox}
      CLOVER_APP_ID: ${CLOVER_APP_ID:?}
      CLOVER_APP_SECRET: ${CLOVER_APP_SECRET:-}
      CLOVER_SIDECAR_CONNECT_LISTEN: 0.0.0.0:4381
      CLOVER_SIDECAR_STORE_KIND: file
      CLOVER_SIDECAR_STORE_PATH: /var/lib/clover-sidecar
      CLOVER_SIDECAR_STORE_KEY: ${CLOVER_SIDECAR_STORE_KEY:?}
    ports: ["127.0.0.1:4381:4381"]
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
    command: [sh, -c, "while :; do curl -sS localhost:4380/v3/merchants/current; sleep 30; done"]
    init: true
    # Shares the sidecar's loopback, as in a pod.
    network_mode: service:clover-sidecar
    depends_on:
      clover-sidecar: {condition: service_healthy, restart: true}

volumes:
  grants:
