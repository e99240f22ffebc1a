#!/usr/bin/env bash
# `run.sh build` compiles the fuzz targets. `run.sh run [TARGET...]` then runs those named, or all,
# each for FUZZ_SECONDS and FUZZ_JOBS at a time. Corpora, logs and findings stay in target/fuzz/.
set -euo pipefail
cd "$(dirname "$0")"

cargo_fuzz=0.13.2
target=$(realpath -m "${CARGO_TARGET_DIR:-../target}")
program=$target/$(rustc --print host-tuple)/debug/parsers

build() {
    PATH=$target/fuzz/tools/bin:$PATH
    if [ "$(cargo fuzz --version 2>/dev/null)" != "cargo-fuzz $cargo_fuzz" ]; then
        cargo install --debug --locked --version $cargo_fuzz --root "$target/fuzz/tools" cargo-fuzz
    fi
    # Sanitizers need nightly Rust, and the relay has no unsafe code for them to watch.
    cargo fuzz build --sanitizer none --dev --codegen-units 32 --features engine --target-dir "$target"
}

run_one() {
    local name=$1 folder=$target/fuzz/$1
    mkdir -p "$folder/corpus"
    cd "$folder"
    if MYDATA_FUZZ=$name "$program" corpus -max_total_time="${FUZZ_SECONDS:-300}" \
        -max_len=16384 -rss_limit_mb=1024 -timeout=10 >log 2>&1; then
        awk -v name="$name" '$2 == "DONE" { print name ": " substr($1, 2) " runs, " $4 " edges" }' log
    else
        echo "$name: FAILED, see $folder/log" >&2
        return 1
    fi
}

case ${1:-} in
build) build ;;
run)
    shift
    export target program
    export -f run_one
    if [ $# -gt 0 ]; then printf '%s\n' "$@"; else "$program"; fi |
        xargs -P "${FUZZ_JOBS:-$(nproc)}" -I '{}' bash -c 'run_one {}'
    ;;
*)
    echo "usage: run.sh build | run [TARGET...]" >&2
    exit 2
    ;;
esac
