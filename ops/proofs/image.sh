#!/usr/bin/env bash
# Builds the Dockerfile without a registry, and runs the image among the sandbox's parties.
#
#   image.sh build [STAGE]    on a base from mmdebstrap, with this machine's Rust, crates and RocksDB
#   image.sh run BIN_DIR      BIN_DIR holds mydata-sandbox and mydata-relay
#
# It needs root. PROFILE is the cargo profile, release by default.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=ops/proofs/steps.sh
. ops/proofs/steps.sh

base=localhost/mydata-relay-proof-base
image=localhost/mydata-relay-proof

make_base() {
    local tree container
    tree=$(debian_tree minimal)
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$tree" /
    buildah config --env PATH=/opt/rust/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin \
        --env CARGO_HOME=/opt/cargo --env CARGO_NET_OFFLINE=true "$container"
    buildah commit --quiet --rm "$container" "$base"
}

build() {
    local result=(--tag "$image")
    [ -z "${1:-}" ] || result=(--target "$1" --tag "$image-$1")
    buildah inspect --type image "$base" >/dev/null 2>&1 || make_base
    cargo fetch --locked
    # The OCI format has no health check.
    buildah bud --isolation chroot --pull-never --layers --format docker "${result[@]}" \
        --build-arg BUILD_IMAGE=$base --build-arg RUNTIME_IMAGE=$base \
        --build-arg PROFILE="${PROFILE:-release}" --build-arg ROCKSDB_DIR=/opt/rocksdb \
        --volume "$(rustc --print sysroot):/opt/rust:ro" \
        --volume "${CARGO_HOME:-$HOME/.cargo}/registry:/opt/cargo/registry" \
        --volume "$(ops/build/rocksdb.sh dir):/opt/rocksdb:ro" .
}

# The words of a part of the image's configuration, one a line.
setting() { buildah inspect --type image "$image" | jq -r ".Docker.config | $1"; }

# The data is in the image's own volume.
inside() {
    buildah run --isolation chroot --volume "$work/etc:/etc/mydata-relay" "$container" -- "$@"
}

clean_up() {
    local pid
    for pid in ${relay:-} ${sandbox:-}; do kill "$pid" 2>/dev/null || true; done
    wait
    buildah rm "$container" >/dev/null
    rm -rf "$work"
}

run() {
    local start health config=/etc/mydata-relay/relay.toml
    work=$(mktemp -d)
    container=$(buildah from --pull-never "$image")
    trap clean_up EXIT
    mapfile -t start < <(setting '.Entrypoint + .Cmd | .[]')
    mapfile -t health < <(setting '.Healthcheck.Test[1:][]')
    install -d -o 10001 -g 10001 -m 0700 "$work/etc"

    step "the image runs as no root, and has no sandbox and no compiler"
    expect 10001 "$(inside id -u)"
    refuse inside sh -c 'command -v mydata-sandbox || command -v cargo || command -v cc'

    step "init writes the keys, and the health check fails while nothing serves"
    inside mydata-relay init --dir /etc/mydata-relay
    refuse inside "${health[@]}"

    step "the image's own command serves, and the health check passes"
    start_parties "$1" "$work/sandbox"
    adopt_configuration "$work/sandbox" "$work/etc"
    chown -R 10001:10001 "$work/etc"
    inside "${start[@]}" &
    await inside "${health[@]}"
    relay=$(listener_pid "$RELAY")
    expect 10001 "$(stat -c %u "/proc/$relay")"

    step "a consent, a call and a reload"
    grant "$1" "$work/sandbox"
    expect 00000 "$(call)"
    inside mydata-relay reload --config $config
    expect 00000 "$(call)"

    step "SIGTERM stops it, and the history is in the volume"
    kill "$relay"
    wait $!
    relay=
    expect 2 "$(inside mydata-relay history export --config $config | grep -c '"api_code":"BA01"')"
    inside mydata-relay history verify --config $config
    step "the image passes"
}

case ${1:-} in
build) build "${2:-}" ;;
run) run "$(realpath "${2:?BIN_DIR is missing}")" ;;
*)
    echo "usage: image.sh build [STAGE] | run BIN_DIR" >&2
    exit 2
    ;;
esac
