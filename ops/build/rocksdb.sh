#!/usr/bin/env bash
# Compiles the bundled RocksDB once for this user, so that every profile and checkout links the
# same library. `rocksdb.sh dir` prints where it is kept; `rocksdb.sh build` makes it if missing.
set -euo pipefail
cd "$(dirname "$0")/../.."

version=$(sed -n '/^name = "librocksdb-sys"$/{n;s/^version = "\(.*\)"$/\1/p;}' Cargo.lock)
features=$(sed -n 's/^rocksdb = .*features = \[\(.*\)\].*/\1/p' Cargo.toml | tr -d '" ' | tr , _)
dir=${XDG_CACHE_HOME:-$HOME/.cache}/mydata-relay/rocksdb-$version-$features-$(uname -m)

case ${1:-} in
dir)
    echo "$dir"
    ;;
build)
    [ ! -f "$dir/librocksdb.a" ] || exit 0
    mkdir -p "$dir"
    exec 9>"$dir/lock"
    flock 9
    [ ! -f "$dir/librocksdb.a" ] || exit 0
    echo "Compiling RocksDB, once for this machine: about 18 minutes on 2 cores."
    echo "The rest of the first build takes about 10 more. Later builds skip both."
    env -u ROCKSDB_LIB_DIR -u ROCKSDB_STATIC \
        cargo build --locked --release --package rocksdb --target-dir "$dir/build"
    mv "$dir"/build/release/build/librocksdb-sys-*/out/librocksdb.a "$dir/librocksdb.a"
    rm -rf "$dir/build"
    ;;
*)
    echo "usage: rocksdb.sh dir|build" >&2
    exit 2
    ;;
esac
