%% The three rules for taking a process back: restore point, join, wait.
-module(rewind_resuming_tests).

-include("../support/rewind_test.hrl").

next(Test) ->
    tell(Test, waiting),
    receive {value, From, Value} -> From ! taken, Value end.

give(Pid, Value) ->
    Pid ! {value, self(), Value},
    receive taken -> ok end.

%% Gives each value twice over: first a wrong one that is rolled back. Work before a receive is
%% never repeated, so `waiting' comes only for new receives.
feed(Body, Values) ->
    Test = self(),
    Pid = spawn(fun() -> Test ! {result, Body(fun() -> next(Test) end)} end),
    [
        begin
            T = rewind:check(),
            give(Pid, 1000),
            rewind:rollback(T),
            rewind:transaction(fun() -> give(Pid, Value) end)
        end
     || Value <- Values
    ],
    receive {result, Result} -> Result end.

receive_is_resumable_in_any_position_case() ->
    Sum = fun Sum(0, _) -> 0; Sum(N, Next) -> Next() + Sum(N - 1, Next) end,
    ?assertEqual(6, feed(fun(Next) -> Sum(3, Next) end, [1, 2, 3])),
    ?assertEqual(
        [{1, 2}, {3, 4}], feed(fun(Next) -> [{A, B} || _ <- [x, y], A <- [Next()], B <- [Next()]] end, [1, 2, 3, 4])
    ),
    ?assertEqual(
        {caught, 2}, feed(fun(Next) -> try 1 div Next() catch error:badarith -> {caught, Next()} end end, [0, 2])
    ),
    ?assertEqual(
        {odd, 5},
        feed(fun(Next) -> case Next() rem 2 of 0 -> Kind = even; 1 -> Kind = odd end, {Kind, Next()} end, [1, 5])
    ).

after_block_runs_once_for_the_run_that_counts_case() ->
    Outsider = outsider(),
    ?assertEqual(1, feed(fun(Next) -> try Next() after Outsider ! cleaned end end, [1])),
    ?assertEqual([cleaned], received(Outsider)).

guards_selection_and_timeouts_keep_their_meaning_while_speculative_case() ->
    rewind:transaction(fun() ->
        [self() ! N || N <- [1, 2, 3, 4]],
        ?assertEqual(2, receive N when N rem 2 =:= 0 -> N end),
        ?assertEqual(none, receive 9 -> nine after 5 -> none end),
        ?assertEqual([1, 3, 4], [receive Any -> Any after 0 -> none end || _ <- [a, b, c]])
    end).

receive_under_an_uninstrumented_frame_joins_its_transaction_which_runs_again_case() ->
    {Test, Runs} = {self(), tally()},
    Other = start(fun() ->
        rewind:transaction(fun() -> count(Runs), lists:map(fun(_) -> next(Test) end, [once]) end)
    end),
    expect(waiting),
    T = rewind:check(),
    Other ! {value, outsider(), undone},
    until(fun() -> lists:member(Other, maps:get(participants, rewind:info(T))) end),
    rewind:rollback(T),
    expect(waiting),
    Other ! {value, self(), real},
    ?assertEqual({[real], 2}, {await(Other), counted(Runs)}).

receive_that_can_be_neither_resumed_nor_joined_waits_and_its_after_still_fires_case() ->
    Test = self(),
    Pid = spawn(fun() ->
        lists:foreach(
            fun(Timeout) -> expect(go), tell(Test, {got, receive M -> M after Timeout -> nothing end}) end,
            [5, infinity, infinity]
        ),
        done
    end),
    T = rewind:check(),
    Pid ! undone,
    tell(Pid, go),
    ?assertEqual(nothing, expect(got)),
    tell(Pid, go),
    blocked(Pid),
    rewind:rollback(T),
    rewind:transaction(fun() -> Pid ! committed end),
    ?assertEqual(committed, expect(got)).

process_waits_before_it_returns_to_uninstrumented_code_case() ->
    Test = self(),
    Pid = start(fun() -> plain:eval("[F()].", [{'F', fun() -> next(Test) end}]) end),
    expect(waiting),
    T = rewind:check(),
    Pid ! {value, outsider(), undone},
    until(fun() -> lists:member(Pid, maps:get(participants, rewind:info(T))) end),
    blocked(Pid),
    rewind:rollback(T),
    Pid ! {value, self(), real},
    ?assertEqual([real], await(Pid)).

wait_cycle_reruns_the_transaction_case() ->
    {Test, Runs} = {self(), tally()},
    Server = spawn(fun() ->
        %% It waits here at first, and answers from a resumable place once it is told to move on.
        lists:foreach(fun(_) -> receive {ping, From} -> From ! pong; move_on -> ok end end, [once]),
        tell(Test, moved),
        receive {ping, From} -> From ! pong end
    end),
    #{deadlocks := Before} = rewind:stats(),
    Ping = fun() ->
        count(Runs) =:= 2 andalso begin tell(Server, move_on), expect(moved) end,
        Server ! {ping, self()},
        receive pong -> pong end
    end,
    ?assertEqual(pong, rewind:transaction(Ping)),
    ?assertEqual({2, Before + 1}, {counted(Runs), maps:get(deadlocks, rewind:stats())}).

deadlock_that_keeps_coming_back_is_an_error_case() ->
    Server = spawn(fun() -> lists:foreach(fun(_) -> receive {ping, From} -> From ! pong end end, [once]), done end),
    ?assertError({rewind, {rolled_back, deadlock}}, rewind:transaction(fun() ->
        Server ! {ping, self()},
        receive pong -> ok end
    end)),
    Server ! {ping, self()},
    receive pong -> ok end.

slow_checkpoint_that_others_wait_for_is_left_alone_case() ->
    {Test, Runs} = {self(), tally()},
    Waiter = spawn(fun() -> lists:foreach(fun(_) -> receive {note, _} -> tell(Test, noted) end end, [once]), done end),
    rewind:transaction(fun() -> count(Runs), Waiter ! {note, self()}, timer:sleep(300) end),
    ?assertEqual({noted, 1}, {expect(noted), counted(Runs)}).

instrumented_caller_of_a_long_delayed_transaction_goes_on_and_can_still_be_taken_back_case() ->
    {Test, Cell} = {self(), cell:start()},
    Client = start(fun() ->
        expect(go),
        Log = rewind:transaction(fun() -> cell:read(Cell) end),
        tell(Test, {saw, Log}),
        Log
    end),
    T = rewind:check(),
    cell:put(Cell, undone),
    tell(Client, go),
    ?assertEqual([undone], expect(saw)),
    rewind:rollback(T),
    ?assertEqual({[], []}, {expect(saw), await(Client)}).

deep(0) -> receive {add, From, N} -> From ! added, N end;
deep(Depth) -> 1 + deep(Depth - 1).

%% No context is under the recursion, so each of its frames has to be looked at.
receive_under_a_deep_recursion_is_resumed_case() ->
    Test = self(),
    Pid = proc_lib:spawn(fun() -> tell(Test, {sum, deep(300000)}) end),
    blocked(Pid),
    T = rewind:check(),
    Pid ! {add, self(), 1},
    receive added -> expect(sum) end,
    rewind:rollback(T),
    Pid ! {add, self(), 2},
    ?assertEqual({300002, added}, {expect(sum), expect(added)}).

deep_recursion_hands_the_marker_to_no_uninstrumented_caller_case() ->
    Pid = start(fun() -> lists:map(fun(Depth) -> [First | _] = lists:map(fun deep/1, [Depth]), First end, [5000]) end),
    blocked(Pid),
    rewind:transaction(fun() ->
        Pid ! {add, self(), 1},
        until(fun() -> process_info(Pid, stack_size) < {stack_size, 1000} end)
    end),
    ?assertEqual({[5001], added}, {await(Pid), expect(added)}).
