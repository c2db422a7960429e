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
set -- --quiet --release --locked --package rewind-nif --target-dir "${CARGO_TARGET_DIR:-target}"

# With musl, Rust links statically unless told not to, and then makes no shared library. Cargo has to know that before
# it runs the compiler, and takes its flags from the first of these three places that has any.
dynamic=-Ctarget-feature=-crt-static
if [ -n "${CARGO_ENCODED_RUSTFLAGS+set}" ]; then
    CARGO_ENCODED_RUSTFLAGS="${CARGO_ENCODED_RUSTFLAGS:+$CARGO_ENCODED_RUSTFLAGS$(printf '\037')}$dynamic"
elif [ -n "${RUSTFLAGS+set}" ]; then
    RUSTFLAGS="$RUSTFLAGS $dynamic"
else
    set -- "$@" --config "target.'cfg(target_env = \"musl\")'.rustflags = ['$dynamic']"
fi

# The directory depends on the target, which can be chosen in several ways. So cargo is asked what it has made.
set -- "$@" --message-format json-render-diagnostics
if [ "$(uname -s)" = Darwin ]; then
    # The VM supplies the enif_ symbols, and looks for the suffix .so here too.
    made=$(cargo rustc "$@" -- -C link-arg=-undefined -C link-arg=dynamic_lookup)
else
    made=$(cargo build "$@")
fi
built=$(printf '%s\n' "$made" | sed -E -n 's/.*"([^"]*librewind_nif\.(so|dylib))".*/\1/p')
if [ ! -f "$built" ]; then
    echo "Rewind needs a shared library, and cargo has made none. Check which target it builds for." >&2
    exit 1
fi

mkdir -p priv
if ! cmp -s "$built" priv/rewind_nif.so || [ ! -f priv/rewind_nif.hrl ]; then
    new="priv/new.$$"
    trap 'rm -f "$new" "$new.gz" "$new.txt"' EXIT

    # The copy for escripts, which have no priv/. See rewind_nif_image.erl.
    gzip -n <"$built" >"$new.gz"
    base64 <"$new.gz" >"$new.txt"
    { echo '-define(IMAGE, <<'; sed 's/.*/"&"/' "$new.txt"; echo '>>).'; } >"$new"
    mv "$new" priv/rewind_nif.hrl

    # Replace the file rather than overwrite it: a running node may have it mapped.
    cp "$built" "$new"
    mv "$new" priv/rewind_nif.so
fi
