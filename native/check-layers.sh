#!/bin/sh
# Fails if a file of the engine or of the NIF uses a layer above its own, or is in a cycle of more than four files.
# With -v it also lists the cycles that are allowed.
#
# The compiler finds the uses, so methods and fields count as well as imports: in a copy of the source each file is
# deprecated under its own name, and each warning is then one file's use of another.
set -eu
cd "$(dirname "$0")/.."

# The folders of each crate, lowest first. Those that are joined by a comma may not use each other.
layers='core base state group tape,cluster ops
nif vm terms host requests'
largest_cycle=4

target=${CARGO_TARGET_DIR:-target}
copy=$target/layers
rm -rf "$copy"
mkdir -p "$copy"
# Under the same relative path, cargo would take the copy for the original.
cp -R native "$copy/marked"
sed 's|native/|marked/|' Cargo.toml >"$copy/Cargo.toml"
cp Cargo.lock "$copy"

find native/core/src native/nif/src -name '*.rs' | sort >"$copy/files"
while read -r file; do
    { printf '#![deprecated = "%s"] ' "$file"; cat "$file"; } >"$copy/marked/${file#native/}"
done <"$copy/files"

target=$(cd "$target" && pwd)
cd "$copy"

if ! cargo check --quiet --locked --package rewind-nif --target-dir "$target" --color never --message-format short \
    2>warnings; then
    grep -v 'use of deprecated' warnings >&2
    exit 1
fi

LAYERS=$layers awk -v largest="$largest_cycle" -v verbose="${1:-}" '
function crate(file, parts) { split(file, parts, "/"); return parts[2] }
function folder(file, parts) { return split(file, parts, "/") > 4 ? parts[2] "/" parts[4] : parts[2] }
function fault(text) { print text; failed = 1 }

BEGIN {
    for (line = split(ENVIRON["LAYERS"], lines, "\n"); line > 0; line--) {
        for (level = split(lines[line], words, " "); level > 1; level--)
            for (n = split(words[level], names, ","); n > 0; n--) rank[words[1] "/" names[n]] = level
        rank[words[1]] = 100
    }
}

FILENAME == "files" {
    files[++count] = $0
    if (!(folder($0) in rank) || folder($0) == crate($0) && $0 !~ /\/lib\.rs$/) fault($0 " is in no layer")
    next
}

/use of deprecated/ {
    sub(/^marked/, "native")
    split($1, place, ":")
    from = place[1]; to = $NF
    if (from == to || crate(from) != crate(to) || (from, to) in leads) next
    leads[from, to] = seen[crate(from)] = 1
    if (folder(from) != folder(to) && rank[folder(from)] <= rank[folder(to)]) {
        split($0, quoted, "`")
        fault(from ":" place[2] " uses `" quoted[2] "` of " to ", which is not in a lower layer")
    }
}

END {
    if (!("core" in seen && "nif" in seen)) fault("the compiler has reported no uses, so nothing was checked")
    for (k = 1; k <= count; k++)
        for (i = 1; i <= count; i++)
            if ((files[i], files[k]) in leads)
                for (j = 1; j <= count; j++)
                    if ((files[k], files[j]) in leads) leads[files[i], files[j]] = 1
    for (i = 1; i <= count; i++) {
        size = 0; cycle = ""
        for (j = i; j <= count; j++)
            if (!(j in placed) && (files[i], files[j]) in leads && (files[j], files[i]) in leads) {
                placed[j] = 1; size++; cycle = cycle " " files[j]
            }
        if (size > largest) fault("a cycle of " size " files, where " largest " are allowed:" cycle)
        else if (size > 0 && verbose == "-v") print "a cycle of " size " files:" cycle
    }
    exit failed
}' files warnings
