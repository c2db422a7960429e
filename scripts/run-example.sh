#!/bin/sh
# Compiles examples/NAME against the built application, and runs NAME_demo:main().
set -eu
cd "$(dirname "$0")/.."

rewind=_build/default/lib/rewind/ebin
out="_build/examples/$1"
mkdir -p "$out"
erlc -Werror -pa "$rewind" -o "$out" "examples/$1"/*.erl
exec erl -noshell -pa "$rewind" "$out" -eval "$1_demo:main(), halt()."
