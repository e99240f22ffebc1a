# Every target installs the system packages it needs, and links the one cached build of RocksDB.
export ROCKSDB_LIB_DIR := $(shell ops/build/rocksdb.sh dir)
export ROCKSDB_STATIC := 1

TARGET := $(or $(CARGO_TARGET_DIR),target)
BIN := $(TARGET)/release

.PHONY: build demo test endure fuzz check audit bench package prove rocksdb

build: rocksdb
	@cargo build --locked --release

demo: build
	@$(BIN)/mydata-sandbox demo

test: rocksdb
	@ops/build/packages.sh test
	cargo test --locked

# The long versions: each file of tests that says its size with `endure::scale`, one test at a time.
ENDURE ?= $(basename $(notdir $(shell grep -l 'endure::' tests/relay/*/*.rs | grep -v /harness/)))

endure: rocksdb
	@ops/build/packages.sh test
	MYDATA_ENDURE=1 cargo test --locked --release --test relay -- --test-threads=1 --nocapture $(ENDURE)

check: rocksdb
	@ops/build/packages.sh check
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	ops/build/shellcheck.sh

# Needs the network, for the advisories. Its tool is installed beside the build.
audit:
	cargo install --quiet --locked --debug --root $(TARGET)/tools cargo-deny@0.20.2
	$(TARGET)/tools/bin/cargo-deny --locked check bans licenses sources
	$(TARGET)/tools/bin/cargo-deny --locked check advisories

fuzz: rocksdb
	fuzz/run.sh build
	fuzz/run.sh run $(FUZZ)

bench: rocksdb
	@ops/build/packages.sh bench
	cargo bench --locked $(BENCH)

package: build
	@ops/build/packages.sh package
	@ops/package/build.sh $(BIN)/mydata-relay $(TARGET)/package

# Slow, and needs root: the package under real systemd, and the container image.
prove: build
	@ops/build/packages.sh package prove
	ops/proofs/package.sh $(BIN)
	ops/proofs/image.sh build
	ops/proofs/image.sh run $(BIN)

rocksdb:
	@ops/build/packages.sh build
	@ops/build/rocksdb.sh build
