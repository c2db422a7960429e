%% The property of the whole stack, for the tests and for `make soak'.
-module(rewind_prop).

-export([check/2, soak/1]).

%% How long a program may take, and how long once a failure is being shrunk, in milliseconds.
-define(PATIENCE, 20000).
-define(SHRINKING_PATIENCE, 500).
%% A schedule does not repeat exactly, so a smaller program gets several chances to fail.
-define(SHRINKING_TRIES, 5).

%% `ok', or the smallest program found that fails, with what it does wrong.
check(Seed, Runs) ->
    ok = rewind_services:ensure_started(),
    erase(?MODULE),
    _ = rand:seed(exsplus, {Seed, Seed, Seed}),
    Property = proper:forall(rewind_prop_gen:program(), fun holds/1),
    case proper:quickcheck(Property, [quiet, {numtests, Runs}]) of
        true -> ok;
        false -> {failed, erase(?MODULE)}
    end.

holds(Program) ->
    case get(?MODULE) of
        undefined -> holds(Program, ?PATIENCE, 1);
        _ -> holds(Program, ?SHRINKING_PATIENCE, ?SHRINKING_TRIES)
    end.

holds(_, _, 0) ->
    true;
holds(Program, Patience, Tries) ->
    case rewind_prop_world:run(Program, Patience) of
        ok ->
            holds(Program, Patience, Tries - 1);
        Fault ->
            put(?MODULE, {Program, Fault}),
            false
    end.

soak([Seed, Runs]) ->
    {Micros, Result} = timer:tc(fun() -> check(list_to_integer(Seed), list_to_integer(Runs)) end),
    case Result of
        ok ->
            #{checks := Checks, rolled_back := RolledBack, deadlocks := Deadlocks} = rewind:stats(),
            io:format(
                "BEAM: ~s programs passed with seed ~s in ~b s (~b checkpoints, ~b rolled back, ~b wait cycles "
                "broken)~n",
                [Runs, Seed, Micros div 1000000, Checks, RolledBack, Deadlocks]
            ),
            halt(0);
        {failed, {Program, Fault}} ->
            io:format("BEAM: with seed ~s, this program~n~120p~nwent wrong:~n~120p~n", [Seed, Program, Fault]),
            halt(1)
    end.
