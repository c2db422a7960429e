%% The paper's examples, and the repairs of its rules, on real processes.
-module(rewind_examples_tests).

-include("../support/rewind_test.hrl").

%% Each receive is reported out of band, so a test sees every attempt, undone or not.
rec(Test, Name, Value) ->
    receive Value -> tell(Test, {Name, Value}) end.

p2(Test, Sent) ->
    Self = self(),
    P3 = spawn(fun() -> p3(Test, Self, Sent) end),
    rec(Test, p2, v1),
    P3 ! v2,
    [rec(Test, p2, Value) || Value <- [v3, v4, v5]],
    P3 ! v6,
    rec(Test, p2, v7),
    receive stop -> P3 ! stop end.

p3(Test, P2, Sent) ->
    rec(Test, p3, v2),
    P2 ! v4,
    count(Sent),
    rec(Test, p3, v6),
    P2 ! v7,
    receive stop -> ok end.

begin_example() ->
    {Test, Sent} = {self(), tally()},
    P2 = spawn(fun() -> p2(Test, Sent) end),
    P2 ! v1,
    ?assertEqual({v1, v2}, {expect(p2), expect(p3)}),
    {P2, Sent}.

expect_receipts(P2, P3) ->
    ?assertEqual({P2, P3}, {[expect(p2) || _ <- P2], [expect(p3) || _ <- P3]}).

finish(P2) ->
    P2 ! stop,
    dead(P2),
    ?assertEqual([], rewind_test:mailbox()).

example_1_runs_as_plain_erlang_and_records_nothing_case() ->
    Before = rewind:stats(),
    {P2, _} = begin_example(),
    P2 ! v3,
    P2 ! v5,
    expect_receipts([v3, v4, v5, v7], [v6]),
    ?assertEqual(Before, rewind:stats()),
    finish(P2).

example_2_puts_p2_back_before_v3_and_p3_before_v6_and_only_v4_survives_case() ->
    {P2, Sent} = begin_example(),
    T1 = rewind:check(),
    P2 ! v3,
    T2 = rewind:check(),
    P2 ! v5,
    expect_receipts([v3, v4, v5, v7], [v6]),
    rewind:commit(T2),
    ?assertEqual([T1], rewind:active()),
    ?assertMatch(#{participants := [_, _, _]}, rewind:info(T1)),
    rewind:rollback(T1),
    ?assertMatch(#{checkpoints := 0, events := 0, held := 0}, rewind:stats()),
    %% Neither v1 nor v2 is received again, v4 is not sent again, and no old v5, v6 or v7 is left.
    P2 ! v3,
    expect_receipts([v3, v4], []),
    blocked(P2),
    ?assertEqual({[], 1}, {rewind_test:mailbox(), counted(Sent)}),
    P2 ! v5,
    expect_receipts([v5, v7], [v6]),
    finish(P2).

example_3_undoes_the_delayed_commit_and_reopens_the_checkpoint_case() ->
    {{P2, _}, Runs} = {begin_example(), tally()},
    T1 = rewind:check(),
    P2 ! v3,
    T2 = rewind:check(),
    case count(Runs) of
        1 ->
            P2 ! v5,
            expect_receipts([v3, v4, v5, v7], [v6]),
            rewind:commit(T1),
            ?assertMatch(#{status := delayed}, rewind:info(T1)),
            rewind:restart(T2);
        2 ->
            ?assertMatch(#{status := open}, rewind:info(T1)),
            ?assertEqual([T1, T2], rewind:active()),
            %% p2 is back before v5, and keeps v3 and v4.
            P2 ! v5,
            expect_receipts([v5, v7], [v6]),
            rewind:commit(T2),
            rewind:commit(T1),
            finish(P2)
    end.

unbalanced_commit_stands_when_the_later_checkpoint_is_rolled_back_case() ->
    Cell = cell:start(),
    T1 = rewind:check(),
    cell:put(Cell, first),
    T2 = rewind:check(),
    cell:put(Cell, second),
    rewind:commit(T1),
    ?assertMatch(#{status := delayed, depends_on := [T2]}, rewind:info(T1)),
    rewind:rollback(T2),
    ?assertEqual({#{status => settled}, [first]}, {rewind:info(T1), cell:read(Cell)}).

unbalanced_commit_under_a_forced_checkpoint_is_undone_with_it_case() ->
    {Test, Cell} = {self(), cell:start()},
    Owner = start(fun() ->
        T1 = rewind:check(),
        cell:put(Cell, first),
        Close = receive {close, How} -> How end,
        rewind:Close(T1),
        tell(Test, {closed, T1})
    end),
    T2 = rewind:check(),
    Owner ! {close, commit},
    T1 = expect(closed),
    ?assertMatch(#{status := delayed}, rewind:info(T1)),
    rewind:rollback(T2),
    ?assertMatch(#{status := open}, rewind:info(T1)),
    ?assertEqual([first], cell:peek(Cell)),
    Owner ! {close, rollback},
    await(Owner),
    ?assertEqual([], cell:read(Cell)).

repair_1_the_receive_that_forces_a_checkpoint_is_undone_case() ->
    Cell = cell:start(),
    T = rewind:check(),
    cell:add(Cell, a),
    until(fun() -> cell:peek(Cell) =:= [a] end),
    rewind:rollback(T),
    ?assertEqual([], cell:read(Cell)).

repair_2_undoing_a_receive_removes_only_the_checkpoints_it_introduced_case() ->
    {Cell, Outsider} = {cell:start(), outsider()},
    T1 = rewind:check(),
    cell:put(Cell, a),
    T2 = rewind:check(),
    cell:put(Cell, b),
    rewind:rollback(T2),
    ?assertEqual([T1], cell:run(Cell, fun(Log) -> {rewind:active(), Log} end)),
    %% The sender's checkpoints change between this send and its undoing.
    rewind:transaction(fun() -> Outsider ! inner end),
    rewind:rollback(T1),
    ?assertEqual({[], []}, {cell:read(Cell), received(Outsider)}).

repair_3_a_commit_after_a_reply_settles_case() ->
    Cell = cell:start(),
    T = rewind:check(),
    cell:put(Cell, a),
    rewind:commit(T),
    ?assertEqual(#{status => settled}, rewind:info(T)).

repair_4_commits_that_delay_each_other_settle_together_case() ->
    Test = self(),
    Peer = start(fun() ->
        U = rewind:check(),
        Test ! {theirs, U},
        receive mine -> ok end,
        rewind:commit(U)
    end),
    T = rewind:check(),
    Peer ! mine,
    U = receive {theirs, Theirs} -> Theirs end,
    until(fun() -> maps:get(status, rewind:info(U)) =:= delayed end),
    rewind:commit(T),
    ?assertEqual([#{status => settled}, #{status => settled}], [rewind:info(T), rewind:info(U)]),
    await(Peer).

repair_5_a_message_in_flight_does_not_carry_a_settled_checkpoint_case() ->
    Late = start(fun() -> expect(go), receive hello -> rewind:active() end end),
    rewind:transaction(fun() -> Late ! hello end),
    tell(Late, go),
    ?assertEqual([], await(Late)).
