CARGO = scripts/with-rocksdb cargo
DASHBOARD_SCRIPTS = coordinator/src/dashboard/*.js

.PHONY: build demo package check-install test test-seeds test-scenarios lint fuzz simulation upgrade soak jepsen planted-bugs bench bench-steady bench-scale bench-grow bench-large bench-choices papers

# Puts ecadmin and ebbd in target/release.
build:
	@scripts/setup
	$(CARGO) build --release --locked --workspace

# `make demo DIR=path` stores that directory instead of the system's C headers.
demo: build
	@scripts/demo $${DIR:+"$$DIR"}

package: build
	scripts/package target/release target/package

check-install: package
	scripts/check-install target/package/ebbstore_*.deb

# The long runs of seeds keep every core busy and the scenarios mostly wait, so the seeds run beside them on the time that is
# left. The rounds of faults need the whole of a small machine, so they come last and alone.
test:
	@scripts/setup test
	$(CARGO) test --workspace --locked --no-run
	@$(MAKE) --no-print-directory --jobs 2 test-seeds test-scenarios
	$(CARGO) test --workspace --locked --test rounds

# Without MAKEFLAGS, Cargo does not try to share make's two jobs.
test-seeds:
	MAKEFLAGS= nice -n 19 $(CARGO) test --workspace --locked --test seeds

test-scenarios:
	MAKEFLAGS= $(CARGO) test --workspace --locked -- --skip many_seeds:: --skip whole_machine::

lint:
	@scripts/setup test
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- --deny warnings
	scripts/check-boundaries
	gcc -O2 -Wall -Wextra -Wshadow -Werror -fanalyzer -c tests/faulty-disk/preload.c -o /dev/null
	shellcheck .ci/run scripts/* deploy/debian/* deploy/hooks/* tests/cluster/rack/*
	target/s3-tools/bin/ruff format --check tests/s3
	target/s3-tools/bin/ruff check tests/s3
	NODE_PATH=/usr/share/nodejs eslint --format unix $(DASHBOARD_SCRIPTS)
	tsc --noEmit --strict --allowJs --checkJs --target es2022 --lib es2022,dom --typeRoots coordinator/src/dashboard $(DASHBOARD_SCRIPTS)

CASES ?= 200000
fuzz:
	PROPTEST_CASES=$(CASES) $(CARGO) test --workspace --locked --lib fuzz_

SEED ?= 0
SEEDS ?= 10000
# It needs no RocksDB, so it runs within minutes on a new machine.
simulation:
	@scripts/setup
	PATH="$$PATH:$${CARGO_HOME:-$$HOME/.cargo}/bin" cargo run --release --locked --package ebb-simulation -- --seed $(SEED) --count $(SEEDS)

# The commit of the last release, which wrote format 1.
RELEASED = 5202602
upgrade:
	@scripts/setup test
	released=$$(scripts/build-released $(RELEASED)) && EBB_RELEASED=$$released $(CARGO) test --workspace --locked --test cluster upgrade:: -- --ignored --nocapture

# The long forms of scenarios, which `make test` leaves out.
soak:
	@scripts/setup test
	$(CARGO) test --workspace --locked --test cluster soak:: -- --ignored --nocapture --test-threads 1

# An hour of faults. `make jepsen ARGS=--help` lists the options.
ARGS ?= --rounds 12 --duration 5m
jepsen: build
	@scripts/setup test
	$(CARGO) run --release --locked --bin ebb-jepsen -- run $(ARGS)

planted-bugs:
	@scripts/setup test
	EBB_NEEDS_POWER_LOSS=1 $(CARGO) test --workspace --locked --test seeds --test rounds planted_bug -- --nocapture

# Beside etcd and Ceph, for about ten minutes. `make bench BENCH=--help` lists the options.
bench: build
	@scripts/setup peers
	$(CARGO) run --release --locked --bin ebb-peers -- $(BENCH)

bench-steady: build
	$(CARGO) run --release --locked --bin ebb-steady -- $(BENCH)

bench-scale: build
	$(CARGO) run --release --locked --bin ebb-scale -- $(BENCH)

bench-grow: build
	$(CARGO) run --release --locked --bin ebb-grow

# It needs about 70 GB in $TMPDIR. `make bench-large BENCH=--help` lists the options.
bench-large: build
	$(CARGO) run --release --locked --bin ebb-large -- $(BENCH)

bench-choices: build
	$(CARGO) run --release --locked --bin ebb-choices

# `make papers TRACE=file` adds a trace of your own to the machine hours.
papers: build
	$(CARGO) run --release --locked --bin ebb-papers -- $${TRACE:+--trace "$$TRACE"}
