-module(rewind_guarantees_tests).

-include("../support/rewind_test.hrl").

fails(Fun) -> ?assertThrow(undo, rewind:transaction(fun() -> Fun(), throw(undo) end)).

%% Transparent

idle_code_sends_bare_messages_and_shows_no_dictionary_of_its_own_case() ->
    Outsider = outsider(),
    Outsider ! hello,
    ?assertEqual([hello], received(Outsider)),
    receive nothing -> ok after 1 -> ok end,
    ?assertEqual({[], []}, {get(), get_keys()}),
    ?assertError(badarg, nobody ! hello),
    ?assertError(timeout_value, receive nothing -> ok after hd([bad]) -> ok end).

loop_runs_in_constant_space_through_rollbacks_and_commits_case() ->
    Cell = cell:start(),
    Size = fun(Rounds) ->
        [
            begin fails(fun() -> cell:put(Cell, N) end), rewind:transaction(fun() -> cell:read(Cell) end) end
         || N <- lists:seq(1, Rounds)
        ],
        cell:read(Cell),
        blocked(Cell),
        garbage_collect(Cell),
        element(2, process_info(Cell, memory))
    end,
    Small = Size(10),
    ?assert(Size(3000) =< 2 * Small).

%% Complete

rollback_reaches_through_a_chain_and_keeps_every_pid_case() ->
    Cells = [cell:start() || _ <- lists:seq(1, 20)],
    Pass = fun
        Pass([]) -> ok;
        Pass([Cell | Rest]) -> cell:run(Cell, fun(Log) -> {Pass(Rest), [touched | Log]} end)
    end,
    fails(fun() -> Pass(Cells) end),
    ?assertEqual([[] || _ <- Cells], [cell:read(Cell) || Cell <- Cells]).

undone_spawns_are_gone_whether_parked_busy_linked_or_named_case() ->
    Test = self(),
    Spin = fun Spin() -> Spin() end,
    fails(fun() ->
        Children = [
            cell:start(),
            spawn(Spin),
            spawn_link(Spin),
            proc_lib:spawn_link(cell, loop, [[]]),
            element(1, spawn_monitor(Spin))
        ],
        Grandchild = cell:run(hd(Children), fun(Log) -> {spawn_link(cell, loop, [[]]), Log} end),
        plain:eval("register(undone, Pid).", [{'Pid', Grandchild}]),
        tell(Test, {children, [Grandchild | Children]})
    end),
    ?assertEqual([], lists:filter(fun erlang:is_process_alive/1, expect(children))),
    ?assertEqual({undefined, []}, {whereis(undone), rewind_test:mailbox()}).

send_by_registered_name_is_undone_case() ->
    register(named_cell, cell:start()),
    fails(fun() ->
        cell:put(named_cell, a),
        cell:put({named_cell, node()}, b),
        ?assertError(badarg, nobody ! hello)
    end),
    ?assertEqual([], cell:read(named_cell)).

process_that_has_finished_is_brought_back_under_its_pid_case() ->
    [
        begin
            Test = self(),
            Once = spawn(fun() -> receive {From, Value} -> From ! {got, Value}, tell(Test, ending), End() end end),
            Watcher = start(fun() -> dead(Once) end),
            fails(fun() -> Once ! {self(), first}, expect(ending), blocked(Once) end),
            ?assert(is_process_alive(Once)),
            blocked(Watcher),
            rewind:transaction(fun() ->
                Once ! {self(), second},
                receive {got, Got} -> ?assertEqual(second, Got) end
            end),
            ?assertEqual({Reason, ending}, {await(Watcher), expect(ending)})
        end
     || {End, Reason} <- [{fun() -> ok end, normal}, {fun() -> exit(oops) end, oops}]
    ].

catch_all_handlers_and_after_blocks_do_not_see_a_rollback_case() ->
    Test = self(),
    Server = spawn(fun() ->
        receive {From, first} -> From ! ready end,
        try
            plain:swallow(fun() -> catch receive never -> ok end end),
            From ! leaked
        catch
            _:_ -> tell(Test, caught)
        after
            tell(Test, cleaned)
        end
    end),
    [fails(fun() -> Server ! {self(), first}, receive ready -> blocked(Server) end end) || _ <- [1, 2]],
    ?assertEqual([], rewind_test:mailbox()).

%% Minimal

process_goes_back_only_to_the_receive_that_depends_on_the_checkpoint_case() ->
    {Cell, Untouched, Runs} = {cell:start(), cell:start(), tally()},
    Earlier = start(fun() ->
        T = rewind:check(),
        cell:run(Cell, fun(Log) -> {count(Runs), Log ++ [earlier]} end),
        expect(go),
        rewind:commit(T)
    end),
    until(fun() -> cell:peek(Cell) =:= [earlier] end),
    Mine = rewind:check(),
    cell:add(Cell, mine),
    outside(fun() -> cell:put(Untouched, kept) end),
    until(fun() -> cell:peek(Cell) =:= [earlier, mine] end),
    rewind:rollback(Mine),
    tell(Earlier, go),
    await(Earlier),
    ?assertEqual({[earlier], [kept], 1}, {cell:read(Cell), cell:read(Untouched), counted(Runs)}).

%% Nothing lost, nothing twice

undone_receipts_come_again_in_order_ahead_of_a_busy_sender_case() ->
    Cell = cell:start(),
    Sender = start(fun() ->
        [begin cell:add(Cell, N), N rem 50 =:= 0 andalso erlang:yield() end || N <- lists:seq(1, 3000)]
    end),
    [fails(fun() -> cell:put(Cell, undone), cell:read(Cell) end) || _ <- lists:seq(1, 50)],
    await(Sender),
    ?assertEqual(lists:seq(1, 3000), cell:read(Cell)).

message_that_was_received_selectively_goes_back_to_its_place_case() ->
    [self() ! Message || Message <- [a, b, c, d, e]],
    fails(fun() -> [receive Message -> ok end || Message <- [d, b, e]] end),
    self() ! f,
    ?assertEqual([a, b, c, d, e, f], [receive Message -> Message end || _ <- lists:seq(1, 6)]).

receipts_of_other_checkpoints_messages_keep_their_order_case() ->
    Cell = cell:start(),
    Other = start(fun() -> expect(go), U = rewind:check(), cell:add(Cell, theirs), expect(go), rewind:commit(U) end),
    T = rewind:check(),
    cell:put(Cell, mine),
    tell(Other, go),
    until(fun() -> cell:peek(Cell) =:= [mine, theirs] end),
    tell(Cell, {add, stable}),
    until(fun() -> cell:peek(Cell) =:= [mine, theirs, stable] end),
    rewind:rollback(T),
    ?assertEqual([theirs, stable], cell:peek(Cell)),
    tell(Other, go),
    await(Other),
    ?assertEqual([theirs, stable], cell:read(Cell)).

leftovers_go_bare_and_in_order_to_uninstrumented_code_case() ->
    Fun = fun() -> receive a -> ok end, receive b -> ok end, self() ! undone, throw(undo) end,
    Source = "self() ! a, self() ! b, catch rewind:transaction(Fun), rewind_test:mailbox().",
    ?assertEqual([a, b], outside(fun() -> plain:eval(Source, [{'Fun', Fun}]) end)).

stream_of_stable_messages_does_not_starve_a_speculative_one_case() ->
    Ticker = spawn(fun Loop() -> self() ! tick, receive tick -> ok; {ping, From} -> From ! pong end, Loop() end),
    ?assertEqual(pong, rewind:transaction(fun() -> Ticker ! {ping, self()}, receive pong -> pong end end)).

%% Contained

outsider_gets_held_messages_in_order_at_the_commit_and_never_undone_ones_case() ->
    {Outsider, Cell} = {outsider(), cell:start()},
    fails(fun() -> Outsider ! undone end),
    rewind:transaction(fun() ->
        Outsider ! first,
        cell:run(Cell, fun(Log) -> {Outsider ! second, Log} end),
        Outsider ! third,
        ?assertEqual([], received(Outsider))
    end),
    Outsider ! stable,
    ?assertEqual([first, second, third, stable], received(Outsider)).

uninstrumented_receive_in_a_managed_process_gets_only_stable_bare_messages_case() ->
    Test = self(),
    Pid = spawn(fun() -> receive go -> tell(Test, waiting) end, tell(Test, {got, plain:recv(infinity)}) end),
    Pid ! go,
    expect(waiting),
    fails(fun() -> Pid ! undone end),
    rewind:transaction(fun() -> Pid ! committed end),
    ?assertEqual({ok, committed}, expect(got)).

no_message_of_rewinds_is_left_in_a_process_that_was_managed_for_a_while_case() ->
    Receive = fun() -> receive {N, From} -> From ! N after 0 -> ok end, receive never -> ok after 1 -> ok end end,
    Guest = start(fun() ->
        plain:eval(
            "[begin F(), [] = [M || M <- rewind_test:mailbox(), not is_integer(element(1, M))] end || _ <- "
            "lists:seq(1, 100)].",
            [{'F', Receive}]
        )
    end),
    Outsider = outsider(),
    until(fun() ->
        [fails(fun() -> Guest ! {N, Outsider} end) || N <- lists:seq(1, 20)],
        not is_process_alive(Guest)
    end),
    await(Guest),
    ?assertEqual([], received(Outsider)).

%% Live

history_is_freed_in_an_idle_participant_case() ->
    Cell = cell:start(),
    cell:put(Cell, lists:seq(1, 100000)),
    rewind:transaction(fun() -> cell:run(Cell, fun(_) -> {ok, []} end) end),
    until(fun() -> garbage_collect(Cell), element(2, process_info(Cell, memory)) < 100000 end).

checkpoint_stuck_on_an_outsider_logs_who_waits_for_what_and_the_cure_case() ->
    Outsider = outsider(),
    application:set_env(rewind, stuck_after, 0),
    rewind_test:logged(fun() ->
        Owner = start(fun() -> rewind:transaction(fun() -> Outsider ! {ping, self()}, receive pong -> ok end end) end),
        {warning, Text, _} = expect(logged),
        application:unset_env(rewind, stuck_after),
        [
            ?assertNotEqual(nomatch, string:find(Text, Part))
         || Part <- [pid_to_list(Owner), pid_to_list(Outsider), "rewind:irreversible/1"]
        ],
        tell(Owner, pong),
        await(Owner)
    end).

%% No coordinator

transactions_run_while_every_process_of_rewinds_is_suspended_case() ->
    Cell = cell:start(),
    Staff = [rewind_sup | [Pid || {_, Pid, _, _} <- supervisor:which_children(rewind_sup)]],
    lists:foreach(fun sys:suspend/1, Staff),
    try
        fails(fun() -> cell:put(Cell, a) end),
        rewind:transaction(fun() -> cell:put(Cell, b) end),
        ?assertEqual([b], cell:read(Cell))
    after
        lists:foreach(fun sys:resume/1, Staff)
    end.
