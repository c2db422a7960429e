#!/bin/sh
# Builds the native library into priv/. Run by rebar3's compile hook; installs nothing.
set -eu
cd "$(dirname "$0")/.."

cargo build --quiet --release --locked --package rewind-nif
built="${CARGO_TARGET_DIR:-target}/release/librewind_nif.so"

# Replace the file rather than overwrite it: a running node may have it mapped.
mkdir -p priv
if ! cmp -s "$built" priv/rewind_nif.so; then
    cp "$built" "priv/rewind_nif.$$"
    mv "priv/rewind_nif.$$" priv/rewind_nif.so
fi
