# From the repository's root: docker build -f deploy/Dockerfile -t clover-sidecar .
#
# It uses no cache mounts, because some hosted builders reject them. It also skips the training run of
# deploy/release/optimize, which would double the time. The published image has the trained binary.

ARG BUILD_IMAGE=docker.io/library/rust:1.95-trixie
# This base has CA roots and a writable /tmp. It has no shell and no C library.
ARG RUNTIME_IMAGE=gcr.io/distroless/static-debian13:nonroot

# deploy/release/image replaces this stage with a directory that holds the same /out.
FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN deploy/release/compile "${PROFILE}" /out/clover-sidecar \
    && python3 -B deploy/release/notices.py >/out/THIRD-PARTY-NOTICES.txt \
    && cp LICENSE /out \
    && mkdir /out/state

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/clover-sidecar /usr/local/bin/clover-sidecar
COPY --from=build /out/LICENSE /out/THIRD-PARTY-NOTICES.txt /usr/share/doc/clover-sidecar/
# For the file store: a new Docker volume takes its owner from this directory.
COPY --from=build --chown=65532:65532 /out/state /var/lib/clover-sidecar
# A number, so that the kubelet can verify runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/clover-sidecar"]
CMD ["run"]
