#!/usr/bin/env bash
# Compiles RocksDB once for this user, so that every profile and checkout links the same library.
# `rocksdb.sh dir` prints where the library is kept. `rocksdb.sh build` compiles it if it is missing.
#
# The sources and the defines are those of the librocksdb-sys crate in Cargo.lock, so the stored
# format is the crate's. The crate's own build parses the same headers once for each of 350 files.
# This script joins the files into a few unity files, and leaves out those that the relay never calls.
set -euo pipefail
# In another locale, wc would translate the word "total".
export LC_ALL=C
script=$(realpath "$0")
cd "$(dirname "$script")/../.."

# The defines below were copied from the build.rs of this version.
checked_version=0.19.0+11.8.1
flags=(
    -std=c++20 -O2 -fPIC -ffunction-sections -fdata-sections -include cstdint -w
    -DNDEBUG=1 -DLZ4=1 -DZSTD=1 -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION
    -DOS_LINUX -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX -DROCKSDB_SCHED_GETCPU_PRESENT
    -DROCKSDB_AUXV_GETAUXVAL_PRESENT -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT
)
# CRC32C in the processor's own instructions. On aarch64, RocksDB looks for them at run time.
case $(uname -m) in
x86_64) flags+=(-march=x86-64-v2) ;;
aarch64) flags+=(-march=armv8-a+crc+crypto) ;;
esac

# Sources that the relay never calls, by the start of their paths. If the relay comes to need one,
# the link fails and names the missing symbol.
unused=(
    db/experimental db/repair table/adaptive/ table/sst_file_dumper test_util/ tools/
    util/build_version utilities/agg_merge/ utilities/backup/ utilities/blob_db/
    utilities/cache_dump_load utilities/convenience/ utilities/debug utilities/env_mirror
    utilities/fault_injection utilities/leveldb_options/ utilities/option_change_migration/
    utilities/persistent_cache/ utilities/secondary_index/ utilities/simulator_cache/
    utilities/sorted_run_builder/ utilities/transactions/lock/ utilities/transactions/optimistic
    utilities/transactions/pessimistic utilities/transactions/transaction_ utilities/transactions/write_
)
# More units would parse the headers more often. Fewer would need more memory: each takes up to 2 GB.
units=6

version=$(sed -n '/^name = "librocksdb-sys"$/{n;s/^version = "\(.*\)"$/\1/p;}' Cargo.lock)
recipe=$(cksum <<<"${flags[*]} ${unused[*]}" | cut -d ' ' -f 1)
dir=${XDG_CACHE_HOME:-$HOME/.cache}/mydata-relay/rocksdb-$version-$(uname -m)-$recipe

fail() {
    echo "rocksdb.sh: $1" >&2
    exit 1
}

# crate NAME: the folder into which cargo unpacked or vendored the crate.
crate() {
    grep -oP "\"manifest_path\":\"\K[^\"]*/$1(-[0-9][^\"/]*)?(?=/Cargo.toml\")" "$work/metadata.json" ||
        fail "cargo does not list the crate $1"
}

# Writes unit-1.cc and the others. Neighbours in the crate's list share headers, so each unit is one
# stretch of that list, and all have about the same size.
write_units() {
    local sources
    mapfile -t sources < <(grep -vf <(printf '^%s\n' "${unused[@]}") "$1/rocksdb_lib_sources.txt")
    (cd "$1/rocksdb" && wc -c "${sources[@]}") | awk -v units=$units -v work="$work" '
        $2 == "total" { total = $1; next }
        { size[NR] = $1; name[NR] = $2 }
        END {
            for (i = 1; i in name; i++) {
                unit = 1 + int(sum * units / total)
                printf "#include \"%s\"\n", name[i] > (work "/unit-" unit ".cc")
                sum += size[i]
            }
        }'
    echo "#include \"$1/build_version.cc\"" >>"$work/unit-$units.cc"
}

# As many compilers as there are cores, or as fit in the available memory.
jobs_that_fit() {
    awk -v cores="$(nproc)" '$1 == "MemAvailable:" {
        fit = int($2 / 2000000)
        print fit < 1 ? 1 : fit < cores ? fit : cores
    }' /proc/meminfo
}

build() {
    [ "$version" = $checked_version ] ||
        fail "Cargo.lock has librocksdb-sys $version. Compare its build.rs with the flags in this script, then set checked_version."
    work=$dir/work
    rm -rf "$work"
    mkdir "$work"
    cargo metadata --locked --format-version 1 --filter-platform "$(rustc --print host-tuple)" \
        >"$work/metadata.json"
    local rocksdb lz4 zstd
    rocksdb=$(crate librocksdb-sys)
    lz4=$(crate lz4-sys)
    zstd=$(crate zstd-sys)
    write_units "$rocksdb"

    echo "Compiling RocksDB in $units parts, once for this machine: 3 to 6 minutes on 2 cores."
    make --no-print-directory --directory "$work" --file "${script%.sh}.mk" --jobs "$(jobs_that_fit)" \
        CXXFLAGS="${flags[*]} -I'$rocksdb/rocksdb' -I'$rocksdb/rocksdb/include' -I'$lz4/liblz4/lib' -I'$zstd/zstd/lib'"
    mv "$work/librocksdb.a" "$dir/librocksdb.a"
    rm -rf "$work"
    echo "RocksDB took $SECONDS s."
}

case ${1:-} in
dir)
    echo "$dir"
    ;;
build)
    [ ! -f "$dir/librocksdb.a" ] || exit 0
    mkdir -p "$dir"
    exec 9>"$dir/lock"
    flock 9
    [ -f "$dir/librocksdb.a" ] || build
    ;;
*)
    echo "usage: rocksdb.sh dir|build" >&2
    exit 2
    ;;
esac
