CARGO = scripts/with-rocksdb cargo

.PHONY: build demo test lint

# Puts ecadmin and ebbd in target/release.
build:
	@scripts/setup
	$(CARGO) build --release --locked --package ecadmin

# `make demo DIR=path` stores that directory instead of the system's C headers.
demo: build
	@scripts/demo $${DIR:+"$$DIR"}

test:
	@scripts/setup test
	$(CARGO) test --workspace --locked

lint:
	@scripts/setup test
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- --deny warnings
	shellcheck .ci/run scripts/*
