#!/bin/sh
# Compiles examples/NAME, and any other files given, against the built application, and runs NAME_demo:main().
set -eu
cd "$(dirname "$0")/.."

rewind=_build/default/lib/rewind/ebin
name=$1
shift
out="_build/examples/$name"
mkdir -p "$out"
erlc -Werror -pa "$rewind" -o "$out" "examples/$name"/*.erl "$@"
exec erl -noshell -pa "$rewind" "$out" -eval "${name}_demo:main(), halt()."
