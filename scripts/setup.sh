#!/bin/sh
# Checks for what building and testing need. On Debian it installs what is missing; elsewhere it
# names it.
set -eu

missing=""
packages=""

# need WHAT PACKAGES COMMAND...: WHAT is missing if COMMAND fails.
need() {
    what=$1 package=$2
    shift 2
    if ! "$@" >/dev/null 2>&1; then
        missing="$missing
  $what"
        packages="$packages $package"
    fi
}

has_file() {
    erl -noshell -eval "halt(case filelib:is_file(filename:join(code:lib_dir($1), \"$2\")) of true -> 0; _ -> 1 end)."
}

if ! command -v cargo >/dev/null 2>&1; then
    echo "Rewind needs Rust 1.91 or later, with cargo on the PATH." >&2
    exit 1
fi

need "a C linker (cc)" "gcc libc6-dev" command -v cc
need "git" git command -v git
need "Erlang/OTP 25 or later, with its standard applications" erlang-nox has_file ssh ebin
need "the header files of OTP" erlang-dev has_file kernel include/logger.hrl
need "rebar3" rebar3 command -v rebar3
need "Dialyzer" erlang-dialyzer command -v dialyzer
need "Elixir 1.14 or later" elixir command -v mix
need "poolboy" erlang-poolboy has_file poolboy ebin/poolboy.beam
need "PropEr" erlang-proper has_file proper ebin/proper.beam
need "lager" erlang-lager has_file lager ebin/lager_transform.beam
# Debian 13 has no meck. Its tests run wherever it is installed.
if grep -qs '^12' /etc/debian_version; then
    need "meck" erlang-meck has_file meck ebin/meck.beam
fi
if [ "${1:-}" = browser ]; then
    need "Chromium, for the tests of the page" chromium command -v "${CHROMIUM:-chromium}"
fi

[ -n "$missing" ] || exit 0

if [ "$(id -u)" -eq 0 ]; then sudo=""; else sudo="sudo"; fi
if [ -f /etc/debian_version ] && command -v "${sudo:-apt-get}" >/dev/null 2>&1; then
    echo "Installing:$packages"
    $sudo apt-get update -qq
    # shellcheck disable=SC2086
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages >/dev/null
else
    echo "Please install:$missing" >&2
    exit 1
fi
