%% Each sender's messages stay in order while some of them turn stable and others do not.
-module(rewind_order_tests).

-include("../support/rewind_test.hrl").

%% Sends `{n, 1}' under the caller's checkpoint and `{n, 2}' under one of its own, which stays open.
send_under_two_checkpoints(To) ->
    Test = self(),
    Sender = start(fun() ->
        receive go -> To ! {n, 1} end,
        Own = rewind:check(),
        To ! {n, 2},
        tell(Test, sent),
        expect(finish),
        rewind:commit(Own)
    end),
    Sender ! go,
    expect(sent),
    Sender.

next() ->
    receive {n, N} -> N end.

spin(Tally) ->
    counted(Tally) > 0 orelse spin(Tally).

post_does_not_overtake_a_message_that_has_only_just_arrived_case() ->
    {Test, Sent} = {self(), tally()},
    Receiver = start(fun() ->
        Own = rewind:check(),
        tell(Test, ready),
        spin(Sent),
        rewind:commit(Own),
        tell(Test, {got, [next(), next()]})
    end),
    expect(ready),
    Receiver ! {n, 1},
    T = rewind:check(),
    Receiver ! {n, 2},
    count(Sent),
    ?assertEqual([1, 2], expect(got)),
    rewind:commit(T).

busy_server_gets_a_released_message_before_a_later_post_case() ->
    {Test, Server} = {self(), log_server:start()},
    gen_server:cast(Server, {run, fun(Log) -> tell(Test, busy), expect(go_on), {noreply, Log} end}),
    expect(busy),
    T = rewind:check(),
    Sender = send_under_two_checkpoints(Server),
    rewind:commit(T),
    tell(Server, go_on),
    until(fun() -> length(sys:get_state(Server)) =:= 2 end),
    tell(Sender, finish),
    ?assertEqual([{info, {n, 1}}, {info, {n, 2}}], log_server:read(Server)).

redelivered_post_does_not_overtake_one_released_since_case() ->
    Test = self(),
    Receiver = start(fun() ->
        Own = rewind:check(),
        [1, 2] = [next(), next()],
        rewind:rollback(Own),
        tell(Test, undone),
        expect(released),
        tell(Test, {got, [next(), next()]})
    end),
    T = rewind:check(),
    Sender = send_under_two_checkpoints(Receiver),
    expect(undone),
    rewind:commit(T),
    tell(Receiver, released),
    ?assertEqual([1, 2], expect(got)),
    tell(Sender, finish).

redelivered_post_goes_behind_the_post_that_it_skipped_case() ->
    Test = self(),
    Receiver = start(fun() ->
        Own = rewind:check(),
        receive {n, 2} -> ok end,
        rewind:rollback(Own),
        tell(Test, {got, [next(), next()]})
    end),
    T = rewind:check(),
    Receiver ! {n, 1},
    Receiver ! {n, 2},
    ?assertEqual([1, 2], expect(got)),
    rewind:commit(T).

call_through_uninstrumented_code_is_tracked_after_a_redelivery_case() ->
    {Test, Server} = {self(), log_server:start()},
    Undo = fun(Log) ->
        tell(Test, busy),
        until(fun() -> lists:keymember('$gen_call', 1, rewind_mailbox:inspect(messages)) end),
        Own = rewind:check(),
        receive behind_the_call -> ok end,
        rewind:rollback(Own),
        {noreply, Log}
    end,
    gen_server:cast(Server, {run, Undo}),
    expect(busy),
    start(fun() ->
        until(fun() -> process_info(Test, current_function) =:= {current_function, {gen, do_call, 4}} end),
        blocked(Test),
        tell(Server, behind_the_call)
    end),
    T = rewind:check(),
    ok = plain:call(Server, {put, undone}),
    rewind:rollback(T),
    ?assertEqual([{info, behind_the_call}], log_server:read(Server)).

watcher_sees_a_speculative_end_from_before_its_first_receive_case() ->
    {Test, Server} = {self(), log_server:start()},
    Watcher = start(fun() ->
        Monitor = monitor(process, Server),
        expect(go),
        receive {'DOWN', Monitor, _, _, Reason} -> tell(Test, {down, Reason}) end
    end),
    blocked(Watcher),
    rewind:transaction(fun() -> gen_server:stop(Server), tell(Watcher, go), ?assertEqual(normal, expect(down)) end),
    await(Watcher).

stable_caller_sees_a_speculative_end_case() ->
    {Test, Server} = {self(), log_server:start()},
    T = rewind:check(),
    gen_server:stop(Server),
    Caller = start(fun() -> Result = (catch log_server:read(Server)), tell(Test, {called, Result}), Result end),
    ?assertMatch({'EXIT', _}, expect(called)),
    rewind:rollback(T),
    ?assertEqual([], await(Caller)).

stable_watcher_sees_an_earlier_speculative_end_case() ->
    {Test, Server} = {self(), log_server:start()},
    T = rewind:check(),
    gen_server:stop(Server),
    start(fun() ->
        Monitor = monitor(process, Server),
        receive {'DOWN', Monitor, _, _, Reason} -> tell(Test, {down, Reason}) end
    end),
    ?assertEqual(noproc, expect(down)),
    rewind:rollback(T),
    ?assertEqual([], log_server:read(Server)).

%% The noise makes the VM give the mailbox a buffer per sender. Each server sends in turn by itself
%% and under a checkpoint that its client settles.
off_heap_mailbox_gets_released_messages_in_order_case() ->
    {Test, Rounds} = {self(), 500},
    Receiver = spawn_opt(
        fun() -> tell(Test, {got, rewind_flood:collect(4 * 2 * Rounds)}) end, [{message_queue_data, off_heap}]
    ),
    Schedulers = [Index rem erlang:system_info(schedulers_online) + 1 || Index <- lists:seq(1, 4)],
    _ = [spawn_opt(rewind_flood, flood, [Receiver], [{scheduler, Scheduler}]) || Scheduler <- Schedulers],
    Client = fun() ->
        Server = log_server:start(),
        Send = fun(N) -> log_server:run(Server, fun(_, Log) -> Receiver ! {self(), N}, {reply, ok, Log} end) end,
        [
            begin Send(2 * Round - 1), rewind:transaction(fun() -> Send(2 * Round) end) end
         || Round <- lists:seq(1, Rounds)
        ]
    end,
    _ = [spawn_opt(Client, [{scheduler, Scheduler}]) || Scheduler <- Schedulers],
    ?assertEqual(lists:duplicate(4, lists:seq(1, 2 * Rounds)), receive {got, Got} -> maps:values(Got) end).
