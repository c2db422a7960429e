%% Generated programs, instrumented against plain. REWIND_TRANSFORM_SEEDS sets how many modules.
-module(rewind_pt_generated_tests).

-include_lib("eunit/include/eunit.hrl").

-define(PROGRAMS, 12).
%% More than any program receives.
-define(MESSAGES, 400).

generated_programs_test_() ->
    Seeds = list_to_integer(os:getenv("REWIND_TRANSFORM_SEEDS", "6")),
    [
        {"seed " ++ integer_to_list(Seed), {timeout, 300, {spawn, fun() -> check(Seed) end}}}
     || Seed <- lists:seq(1, Seeds)
    ].

check(Seed) ->
    register(rewind_pt_observer, self()),
    try
        {Plain, PlainMessages} = load(plain, Seed),
        {Instrumented, Messages} = load(instrumented, Seed),
        ?assertEqual(PlainMessages, Messages),
        [compare(Plain, Instrumented, list_to_atom("p" ++ integer_to_list(N))) || N <- lists:seq(1, ?PROGRAMS)]
    after
        unregister(rewind_pt_observer)
    end.

%% The helpers' names are equally long, so that warnings fall on the same columns.
load(How, Seed) ->
    Name = list_to_atom(lists:concat([fixture_helper_, hd(atom_to_list(How)), "_", Seed])),
    Helper =
        rewind_pt_fixture:load(How, rewind_pt_fixture:forms(Name, rewind_pt_programs:module(none, 0)), [export_all]),
    rand:seed(exsss, Seed),
    Forms = rewind_pt_fixture:forms(rewind_pt_programs:module(Helper, ?PROGRAMS)),
    Options = [export_all, warn_export_vars, warn_shadow_vars, warn_unused_vars],
    {ok, Module, Beam, _} = Result = rewind_pt_fixture:compile(How, Forms, Options),
    {module, Module} = code:load_binary(Module, "fixture.erl", Beam),
    {Module, rewind_pt_fixture:messages(Result)}.

compare(Plain, Instrumented, Program) ->
    Values = values(?MESSAGES),
    Expected = run(Plain, Program, Values),
    ?assertEqual({Program, Expected}, {Program, run(Instrumented, Program, Values)}),
    Receives = length([got || {got, _} <- Expected]),
    [resume(Plain, Instrumented, Program, lists:sublist(Values, Before)) || Before <- lists:seq(0, Receives - 1)].

run(Module, Program, Values) ->
    Pid = spawn(Module, run, [Program]),
    [Pid ! {m, Value} || Value <- Values],
    notes(Pid).

%% The program gets the first messages for good. It then runs to its end three times, on other
%% messages each time, and must do what a plain program does that only ever got those.
resume(Plain, Instrumented, Program, Stable) ->
    Pid = rewind:spawn(Instrumented:starter(Program)),
    Monitor = monitor(process, Pid),
    [Pid ! {m, Value} || Value <- Stable],
    Round = fun(Close, Done) ->
        Values = values(?MESSAGES),
        Expected = run(Plain, Program, Stable ++ Values),
        Checkpoint = rewind:check(),
        [rewind:send(Pid, {m, Value}) || Value <- Values],
        ?assertEqual({Program, Stable, lists:nthtail(Done, Expected)}, {Program, Stable, notes(Pid)}),
        ok = rewind:Close(Checkpoint),
        notes_before(length(Stable), Expected)
    end,
    lists:foldl(Round, 0, [rollback, rollback, commit]),
    receive
        {'DOWN', Monitor, process, Pid, Reason} -> ?assertEqual(normal, Reason)
    end.

notes_before(0, [{got, _} | _]) -> 0;
notes_before(Receives, [{got, _} | Notes]) -> 1 + notes_before(Receives - 1, Notes);
notes_before(Receives, [_ | Notes]) -> 1 + notes_before(Receives, Notes).

notes(Pid) ->
    receive
        {noted, Pid, done, Outcome} -> [{done, Outcome}];
        {noted, Pid, Label, Term} -> [{Label, Term} | notes(Pid)]
    end.

values(Count) ->
    [rand:uniform(4) - 1 || _ <- lists:seq(1, Count)].
