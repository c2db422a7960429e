#!/bin/sh
# valgrind.sh [SUITE...]: runs suites' cases with the native library under memcheck, after `rebar3 as test compile`.
# Fails if a case fails, or if memory is used after it is freed, out of its bounds, or freed twice.
set -eu
cd "$(dirname "$0")/.."

[ $# -gt 0 ] || set -- rewind_examples_tests rewind_hooks_tests rewind_alias_tests rewind_record_tests \
    rewind_large_term_faults
built=$PWD/_build/test/lib/rewind
work=$PWD/_build/valgrind

# This build keeps no freed blocks or environments for reuse.
cargo rustc --quiet --locked --package rewind-nif --target-dir target/valgrind -- --cfg valgrind
rm -rf "$work"
mkdir -p "$work/rewind/priv"
cp -R "$built/ebin" "$work/rewind/ebin"
cp target/valgrind/debug/librewind_nif.so "$work/rewind/priv/rewind_nif.so"

ROOTDIR=$(erl -noshell -eval 'io:put_chars(code:root_dir()), halt().')
BINDIR=$ROOTDIR/erts-$(erl -noshell -eval 'io:put_chars(erlang:system_info(version)), halt().')/bin
export ROOTDIR BINDIR EMU=beam PROGNAME=erl

# With `+Mea min` every block comes from malloc. Valgrind runs one thread at a time, so none may spin.
status=0
valgrind --quiet --log-file="$work/memcheck.log" --trace-children=yes --trace-children-skip='*erl_child_setup' \
    --smc-check=all --fair-sched=yes --undef-value-errors=no --error-limit=no --num-callers=24 \
    "$BINDIR/erlexec" +Mea min +S 2:2 +sbwt none +sbwtdcpu none +sbwtdio none -noshell \
    -pa "$work/rewind/ebin" "$built/test" -eval '
        TooLong = ["a_long_history_is_cut_short_and_still_has_its_outcome_case",
                   "contended_transactions_each_leave_a_file_that_ends_in_their_commit_case"],
        All = [Case || Suite <- init:get_plain_arguments(), Case <- rewind_test:cases(list_to_atom(Suite))],
        Cases = [Case || {Name, _} = Case <- All, not lists:member(Name, TooLong)],
        Fails = fun({Name, {timeout, _, Run}}) ->
            try Run() of _ -> false catch _:Reason -> io:format("~s: ~P~n", [Name, Reason, 20]), true end
        end,
        Failed = lists:filter(Fails, Cases),
        io:format("~b cases, ~b failed~n", [length(Cases), length(Failed)]),
        halt(min(1, length(Failed))).' -extra "$@" || status=1

# The JIT runs on a stack inside the process's heap, and memcheck takes what that stack has left for
# freed. Only that gives an invalid access to the inside of a live block, so those reports are dropped.
sed 's/^==[0-9]*== \{0,1\}//' "$work/memcheck.log" | awk -v RS= '
    /Address [^\n]* inside a block of size [0-9,]* alloc.d/ && !/Invalid free/ { next }
    /Invalid|Mismatched|overlap|Process terminating|Syscall param|Jump to/ { print $0 "\n"; errors++ }
    END { print errors + 0, "memory errors"; exit errors > 0 }' || status=1
exit $status
