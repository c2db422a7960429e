%% How errors read in Erlang.
-module(rewind_error_tests).

-include("../support/rewind_test.hrl").

printed(Fun) ->
    try Fun() of
        Value -> error({returned, Value})
    catch
        error:Reason:Stack -> {Reason, unicode:characters_to_list(erl_error:format_exception(error, Reason, Stack))}
    end.

assert_has(Part, Text) ->
    ?assertNotEqual({nomatch, Text}, {string:find(Text, Part), Text}).

assert_lost(Pid, Fun) ->
    {Reason, Text} = printed(Fun),
    ?assertEqual({rewind, {rolled_back, lost}}, Reason),
    assert_has("the process " ++ pid_to_list(Pid) ++ ", which took part", Text).

participant() ->
    start(fun() -> receive {From, join} -> From ! joined, receive never -> ok end end end).

lose(Pid) ->
    Pid ! {self(), join},
    receive joined -> ok end,
    outside(fun() -> exit(Pid, kill) end),
    receive never -> ok end.

lost_names_the_process_case() ->
    [Bystander, Victim] = [participant(), participant()],
    Body = fun() ->
        Bystander ! {self(), join},
        receive joined -> ok end,
        lose(Victim)
    end,
    assert_lost(Victim, fun() -> rewind:transaction(Body) end),
    exit(Bystander, kill).

each_lost_checkpoint_keeps_its_own_process_case() ->
    Lose = fun(Victim) ->
        Outer = rewind:check(),
        Inner = rewind:check(),
        assert_lost(Victim, fun() -> lose(Victim) end),
        [{Victim, Outer}, {Victim, Inner}]
    end,
    Lost = Lose(participant()) ++ Lose(participant()),
    [assert_lost(Victim, fun() -> rewind:commit(Checkpoint) end) || {Victim, Checkpoint} <- Lost],
    [?assertEqual(#{status => rolled_back, cause => lost}, rewind:info(Checkpoint)) || {_, Checkpoint} <- Lost].

explanations_are_in_erlangs_words_case() ->
    [
        assert_has(Part, element(2, printed(Fun)))
     || {Part, Fun} <- [
            {"'λ' is not an option", fun() -> rewind:check(#{'λ' => 1}) end},
            {"it takes allow or error", fun() -> rewind:check(#{irreversible => 1}) end},
            {"it takes the name of a file", fun() -> rewind:check(#{record => 1}) end},
            {"expected a checkpoint, as rewind:check/1 returns", fun() -> rewind:commit(none) end},
            {"rewind:irreversible/1 cannot be undone, and a checkpoint has irreversible => error", fun() ->
                rewind:transaction(fun() -> rewind:irreversible(fun() -> ok end) end, #{irreversible => error})
            end}
        ]
    ].
