# Every target installs the system packages it needs, and links the one cached build of RocksDB.
export ROCKSDB_LIB_DIR := $(shell ops/build/rocksdb.sh dir)
export ROCKSDB_STATIC := 1

BIN := $(or $(CARGO_TARGET_DIR),target)/release

.PHONY: build demo test check bench rocksdb

build: rocksdb
	@cargo build --locked --release

demo: build
	@$(BIN)/mydata-sandbox demo

test: rocksdb
	@ops/build/packages.sh test
	cargo test --locked

check: rocksdb
	@ops/build/packages.sh check
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	shellcheck .ci/run ops/build/*.sh

bench: rocksdb
	@ops/build/packages.sh bench
	cargo bench --locked $(BENCH)

rocksdb:
	@ops/build/packages.sh build
	@ops/build/rocksdb.sh build
