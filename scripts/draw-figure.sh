#!/bin/sh
# Records the histories of examples/recording, and draws the bank's as docs/rollback.svg.
set -eu
cd "$(dirname "$0")/.."

rewind="$PWD/_build/default/lib/rewind/ebin"
out=_build/examples/recording
mkdir -p "$out"
erlc -Werror -pa "$rewind" -o "$out" examples/bank/*.erl examples/recording/*.erl
(cd "$out" && erl -noshell -pa "$rewind" -eval "recording_demo:main(), halt().")

view="cargo run --quiet --locked --package rewind-view --"
for history in "$out"/*.rewind; do
    $view "$history" -o "${history%.rewind}.html"
done
$view "$out/bank.rewind" -o docs/rollback.svg
