# The relay as a container image. docs/operate/install.md says how to build and run it.

# Debian 12 with Rust 1.91 or later, and Debian 12 alone.
ARG BUILD_IMAGE=rust:1.91-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS toolchain
COPY ops/build/packages.sh /usr/local/sbin/packages.sh
RUN /usr/local/sbin/packages.sh build

# Compiles the dependencies against empty targets, so that a change of the sources keeps this layer.
FROM toolchain AS dependencies
ARG PROFILE=release
# A folder in the build's file system with a ready-made librocksdb.a. Empty: RocksDB is compiled.
ARG ROCKSDB_DIR=
ENV PROFILE=${PROFILE} ROCKSDB_DIR=${ROCKSDB_DIR}
WORKDIR /build
COPY ops/build/compile.sh Cargo.toml Cargo.lock ./
COPY ops/build/rocksdb.sh ops/build/rocksdb.mk ops/build/
COPY .cargo/config.toml .cargo/
COPY fuzz/Cargo.toml fuzz/
RUN ./compile.sh dependencies

FROM dependencies AS build
COPY askama.toml ./
COPY config/ config/
COPY policies/ policies/
COPY src/ src/
RUN ./compile.sh relay

FROM ${RUNTIME_IMAGE}
RUN if ! dpkg -s libssl3 libstdc++6 >/dev/null 2>&1; then \
        apt-get update -qq \
        && apt-get install -y -qq --no-install-recommends libssl3 libstdc++6 \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && groupadd --gid 10001 mydata-relay \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin mydata-relay \
    && install -d -o 10001 -g 10001 -m 0700 /etc/mydata-relay /var/lib/mydata-relay
COPY --from=build /build/mydata-relay /usr/bin/mydata-relay
COPY config/ /usr/share/mydata-relay/config/
COPY policies/ /usr/share/mydata-relay/policies/

USER 10001:10001
VOLUME /var/lib/mydata-relay
# partner, pages, admin
EXPOSE 8443 8444 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["mydata-relay", "ready", "--config", "/etc/mydata-relay/relay.toml"]
ENTRYPOINT ["mydata-relay"]
CMD ["serve", "--config", "/etc/mydata-relay/relay.toml"]
