#!/bin/sh
# Builds the native library into priv/. Run by rebar3's compile hook and by mix.exs; installs nothing.
set -eu
cd "$(dirname "$0")/.."

needed=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)

refuse() {
    echo "Rewind builds a native library, and needs Rust $needed or later, but $1. Install a current Rust (with rustup, say), and build again." >&2
    exit 1
}

command -v cargo >/dev/null 2>&1 || refuse "there is no cargo on the PATH"
found=$(cargo --version 2>/dev/null | sed -n 's/^cargo \([0-9]*\.[0-9]*\).*/\1/p')
[ -n "$found" ] || refuse "\`cargo --version\` fails"
oldest=$(printf '%s\n' "$needed" "$found" | sort -t. -k1,1n -k2,2n | head -n 1)
[ "$oldest" = "$needed" ] || refuse "the cargo on the PATH is $found"

# Named here, so that a `build.target-dir` in the user's configuration cannot move it.
target="${CARGO_TARGET_DIR:-target}"
set -- --quiet --release --locked --package rewind-nif --target-dir "$target"

if [ "$(uname -s)" = Darwin ]; then
    # The VM supplies the enif_ symbols, and looks for the suffix .so here too.
    cargo rustc "$@" -- -C link-arg=-undefined -C link-arg=dynamic_lookup
    built="$target/release/librewind_nif.dylib"
else
    cargo build "$@"
    built="$target/release/librewind_nif.so"
fi

# Replace the file rather than overwrite it: a running node may have it mapped.
mkdir -p priv
if ! cmp -s "$built" priv/rewind_nif.so; then
    cp "$built" "priv/rewind_nif.$$"
    mv "priv/rewind_nif.$$" priv/rewind_nif.so
fi
