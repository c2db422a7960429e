# `make demo` and `make test` install what is missing on Debian. `rebar3 compile` never does.

.PHONY: all setup compile demo test test-native test-beam lint dialyzer viewer figure clean

all: compile

setup:
	@sh scripts/setup.sh

compile: setup
	rebar3 compile

demo: compile
	@sh scripts/run-example.sh bank

.PHONY: demo-cluster
demo-cluster: compile
	@sh scripts/run-example.sh cluster examples/bank/account.erl

test: test-native test-beam

test-native: setup
	@sh scripts/setup.sh browser
	cargo test --locked --workspace

test-beam: setup
	@sh scripts/setup.sh browser
	rebar3 eunit
	mix test --warnings-as-errors
	elixir test/install/install_test.exs

lint: setup
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	sh native/check-layers.sh
	rebar3 as lint compile
	escript scripts/layers.escript erlang_src _build/lint/lib/rewind/ebin test bench examples scripts
	@mkdir -p _build/lint/examples
	erlc -Werror +warn_missing_spec_all -pa _build/lint/lib/rewind/ebin -o _build/lint/examples examples/*/*.erl
	rebar3 as test xref
	mix format --check-formatted
	MIX_ENV=test mix compile --force --warnings-as-errors

dialyzer: setup
	rebar3 dialyzer
	MIX_ENV=test mix run --no-start scripts/dialyzer.exs

viewer:
	cargo build --locked --release --package rewind-view

# Redraws docs/rollback.svg, and leaves the recordings and their pages in _build/examples/recording.
figure: compile
	@sh scripts/draw-figure.sh

clean:
	rm -rf _build target priv doc

.PHONY: bench
bench: compile
	@mkdir -p _build/bench
	@erlc -Werror +warn_missing_spec_all -pa _build/default/lib/rewind/ebin -o _build/bench bench/*.erl examples/cluster/loopback.erl
	@erl -noshell +P 1000000 -pa _build/default/lib/rewind/ebin _build/bench \
		-eval 'rewind_bench:main([list_to_atom(Name) || Name <- init:get_plain_arguments()]).' -extra $(ONLY)

# Generated cases against the engine, and then against the whole stack. See docs/testing.md.
SEED ?= 1
RUNS ?= 10000

.PHONY: soak
soak: setup
	cargo run --quiet --release --locked --package rewind-soak -- --seed $(SEED) --runs $(RUNS)
	rebar3 as test compile
	erl -noshell -pa _build/test/lib/rewind/ebin _build/test/lib/rewind/test -run rewind_prop soak $(SEED) $(RUNS)

# Ordinary OTP workloads, judged from outside. test/torture/torture.erl explains the switches.
TORTURE_SWITCHES = SEED SECONDS ROUND ON OFF NODES CLIENTS ACCOUNTS PATIENCE

.PHONY: torture
torture: compile
	@mkdir -p _build/torture
	@erlc -Werror -pa _build/default/lib/rewind/ebin -o _build/torture examples/cluster/loopback.erl \
		$(filter-out %_tests.erl,$(wildcard test/torture/*.erl))
	@erl -noshell +sbwt none -pa _build/default/lib/rewind/ebin _build/torture -s torture main \
		-extra $(foreach switch,$(TORTURE_SWITCHES),'$(switch)=$($(switch))')

# The engine's locking under shuttle. Its own target directory spares the normal build a recompile.
.PHONY: shuttle
shuttle: setup
	RUSTFLAGS='--cfg shuttle' cargo test --locked --target-dir target/shuttle -p rewind-core -p rewind-soak --lib --test threads

# The native library under memcheck. ONLY names other suites.
.PHONY: valgrind
valgrind: setup
	rebar3 as test compile
	@sh scripts/valgrind.sh $(ONLY)

# The source package, in Hex's format, and the API reference in doc/.
.PHONY: package docs
package: setup
	@mix run --no-compile --no-start --no-deps-check scripts/package.exs

docs: setup
	MIX_ENV=test mix run --no-start scripts/docs.exs
