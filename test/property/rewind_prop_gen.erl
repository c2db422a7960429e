%% Generates programs for rewind_prop_actor. None can deadlock without Rewind: a process blocks only
%% on its own child or on a server, and a server only on the servers after it.
-module(rewind_prop_gen).

-export([program/0]).

-import(proper_types, [integer/2, union/1, weighted_union/1, list/1, resize/2, lazy/1]).

program() ->
    {program,
        some(3, union([gen_server, loop])),
        [script(2, 9) | some(3, script(2, 9))],
        %% On one scheduler the yields decide the interleaving, and `taking_turns' puts one before
        %% every step. On several schedulers the processes really race.
        weighted_union([{2, one_scheduler}, {3, taking_turns}, {2, all_schedulers}]),
        weighted_union([{4, no_kill}, {1, {kill_server, index(), integer(0, 25)}}])}.

some(Most, Type) ->
    resize(Most, list(Type)).

script(Depth, Length) ->
    some(Length, lazy(fun() -> step(Depth) end)).

step(0) ->
    weighted_union(simple_steps());
step(Depth) ->
    Short = script(Depth - 1, 3),
    Long = script(Depth - 1, 5),
    Then = weighted_union([{20, carry_on}, {1, stop}]),
    weighted_union(
        simple_steps() ++
            [
                {8, {call, index(), Short, Then}},
                {2, {uninstrumented_call, index(), Short, Then}},
                {5, {cast, index(), Short, Then}},
                {9, {transaction, union([commit, raise]), Long}},
                {3, {uninstrumented_frame, Long}},
                {4, {spawn, union([detached, monitor, link]), union([normal, crash]), Short, Short}}
            ]
    ).

simple_steps() ->
    [
        {8, {yield, integer(1, 6)}},
        {14, {send, index(), union([a, b])}},
        {12, {recv, union([any, a, b])}},
        {8, check},
        {7, {close, index(), union([commit, rollback, restart])}},
        {2, tell_outsider},
        {1, hooks}
    ].

%% Taken modulo the number of things that there are to choose from.
index() ->
    integer(0, 6).
