# From the repository's root: docker build -f deploy/Dockerfile -t clover-sidecar .

# The two must be of one Debian release, since the binary links to its C library.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-trixie
# CA roots and the C library; no shell.
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/cache \
    cargo install --locked --path . --root /out --target-dir /cache --profile "${PROFILE}" \
        --no-default-features --features kubernetes,postgres,redis,otel \
    && mkdir /out/state

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/clover-sidecar /usr/local/bin/clover-sidecar
# For the file store: a new Docker volume takes its owner from this directory.
COPY --from=build --chown=65532:65532 /out/state /var/lib/clover-sidecar
# A number, so that the kubelet can verify runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/clover-sidecar"]
CMD ["run"]
