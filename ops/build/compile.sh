#!/usr/bin/env bash
# The Dockerfile's two compilations, in the current folder: `compile.sh dependencies` needs only the
# manifest and the lock file, and `compile.sh relay` leaves ./mydata-relay.
set -euo pipefail

ROCKSDB_LIB_DIR=${ROCKSDB_DIR:-$(ops/build/rocksdb.sh dir)}
export ROCKSDB_LIB_DIR ROCKSDB_STATIC=1

# Cargo refuses a manifest that names a target without a file.
stub() {
    mkdir -p "$(dirname "$1")"
    echo 'fn main() {}' >"$1"
}

compile() { cargo build --locked --profile "$PROFILE" --bin mydata-relay; }

case ${1:-} in
dependencies)
    stub src/main.rs
    stub src/bin/mydata-sandbox/main.rs
    stub fuzz/parsers.rs
    touch src/lib.rs
    sed -n '/^\[\[bench\]\]$/{n;s/^name = "\(.*\)"$/\1/p;}' Cargo.toml |
        while read -r name; do stub "benches/$name.rs"; done
    [ -n "$ROCKSDB_DIR" ] || ops/build/rocksdb.sh build
    compile
    rm -r src
    ;;
relay)
    # The sources may be older than what was compiled from the stubs.
    touch src/lib.rs src/main.rs
    compile
    strip -o mydata-relay "target/${PROFILE/#dev/debug}/mydata-relay"
    ;;
*)
    echo "usage: compile.sh dependencies|relay" >&2
    exit 2
    ;;
esac
