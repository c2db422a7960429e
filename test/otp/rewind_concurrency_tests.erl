%% Many transactions at once.
-module(rewind_concurrency_tests).

-import(log_server, [read/1, run/2]).

-include("../support/rewind_test.hrl").

%% A transaction for an uninstrumented caller, whose outcome is final.
client(Fun, Options) ->
    start(fun() -> plain:eval("[catch rewind:transaction(Fun, Options)].", [{'Fun', Fun}, {'Options', Options}]) end).

outcome(Client) -> hd(await(Client)).

%% Stops the first run of a transaction until the test says `go'.
pause(Test, Once) ->
    count(Once) =:= 1 andalso begin tell(Test, {paused, self()}), expect(go) end.

transactions_that_depend_on_each_other_settle_together_case() ->
    {Test, A, B} = {self(), log_server:start(), log_server:start()},
    Cross = fun(Name, First, Second) ->
        Once = tally(),
        client(
            fun() -> log_server:put(First, Name), pause(Test, Once), log_server:put(Second, Name), counted(Once) end,
            #{}
        )
    end,
    Clients = [Cross(one, A, B), Cross(two, B, A)],
    [tell(Pid, go) || Pid <- [expect(paused), expect(paused)]],
    ?assertEqual({[1, 1], [one, two], [two, one]}, {lists:map(fun outcome/1, Clients), read(A), read(B)}).

outcome_that_rests_on_undone_state_is_never_told_case() ->
    [
        begin
            {Test, Server} = {self(), log_server:start()},
            Client = client(fun() -> expect_once(), Log = read(Server), tell(Test, {saw, Log}), Conclude(Log) end, #{}),
            T = rewind:check(),
            log_server:put(Server, undone),
            tell(Client, go),
            ?assertEqual([undone], expect(saw)),
            blocked(Client),
            rewind:rollback(T),
            ?assertEqual({[], {result, []}}, {expect(saw), outcome(Client)})
        end
     || Conclude <- [fun(Log) -> {result, Log} end, fun(Log) -> throw({result, Log}) end]
    ].

%% Lets the first run start when the test says so, and later runs at once.
expect_once() ->
    maps:get(attempt, rewind:info(hd(rewind:active()))) =:= 1 andalso expect(go).

failure_is_final_once_what_it_saw_has_settled_case() ->
    {Test, Server} = {self(), log_server:start()},
    Client = client(fun() -> expect_once(), Log = read(Server), tell(Test, saw), throw(Log) end, #{}),
    rewind:transaction(fun() -> log_server:put(Server, kept), tell(Client, go), expect(saw), blocked(Client) end),
    ?assertEqual({[kept], []}, {outcome(Client), rewind_test:mailbox()}).

failure_on_a_step_that_its_own_rollback_undoes_is_run_again_case() ->
    {Test, Server, Once} = {self(), log_server:start(), tally()},
    Failing = client(fun() -> read(Server), pause(Test, Once), throw(read(Server)) end, #{}),
    Paused = expect(paused),
    Runs = tally(),
    %% Served again after the rollback, this request no longer adds anything.
    Fickle = client(fun() -> run(Server, fun(_, Log) -> {reply, ok, [ghost || count(Runs) =:= 1] ++ Log} end) end, #{}),
    until(fun() -> sys:get_state(Server) =:= [ghost] end),
    tell(Paused, go),
    ?assertEqual({[], ok}, {outcome(Failing), outcome(Fickle)}).

increment(Server, Between) ->
    fun() ->
        Count = length(read(Server)),
        Between(),
        run(Server, fun(_, _) -> {reply, ok, lists:seq(1, Count + 1)} end)
    end.

race(Isolation) ->
    {Test, Server} = {self(), log_server:start()},
    Runs = [tally(), tally()],
    Clients = [
        begin
            Client = client(increment(Server, fun() -> pause(Test, Once) end), #{isolation => Isolation}),
            Client = expect(paused)
        end
     || Once <- Runs
    ],
    [tell(Client, go) || Client <- Clients],
    [ok, ok] = lists:map(fun outcome/1, Clients),
    {length(read(Server)), lists:map(fun rewind_test:counted/1, Runs)}.

causal_transactions_interleave_case() ->
    ?assertEqual({1, [1, 1]}, race(causal)).

serializable_race_reruns_the_youngest_and_loses_no_update_case() ->
    ?assertMatch({2, [1, Runs]} when Runs >= 2, race(serializable)).

serializable_transactions_lose_no_update_under_load_case() ->
    Servers = [log_server:start() || _ <- [1, 2, 3]],
    Both = fun(N) ->
        [First, Second | _] = lists:nthtail(N rem 3, Servers ++ Servers),
        increment(First, increment(Second, fun erlang:yield/0))
    end,
    Workers = [
        start(fun() -> [rewind:transaction(Both(W + N), #{isolation => serializable}) || N <- lists:seq(1, 30)] end)
     || W <- lists:seq(1, 12)
    ],
    lists:foreach(fun rewind_test:await/1, Workers),
    ?assertEqual([240, 240, 240], [length(read(Server)) || Server <- Servers]).

%% If they all went ahead at once, nearly every attempt would be on a cycle.
a_crowd_of_serializable_transactions_takes_turns_case() ->
    Servers = [log_server:start() || _ <- [1, 2, 3]],
    Add = fun(N) -> run(lists:nth(1 + N rem 3, Servers), fun(_, Log) -> {reply, ok, [1 + lists:sum(Log)]} end) end,
    Both = fun(N) -> fun() -> Add(N), Add(N + 1 + N rem 2) end end,
    #{checks := Before} = rewind:stats(),
    Workers = [
        start(fun() -> [rewind:transaction(Both(W + N), #{isolation => serializable}) || N <- [1, 2, 3]] end)
     || W <- lists:seq(1, 600)
    ],
    lists:foreach(fun rewind_test:await/1, Workers),
    ?assertEqual(2 * 1800, lists:sum(lists:flatmap(fun log_server:read/1, Servers))),
    ?assert(maps:get(checks, rewind:stats()) - Before < 10 * 1800).

a_queued_call_goes_ahead_however_often_its_caller_is_woken_case() ->
    {Test, Server, Stop} = {self(), log_server:start(), tally()},
    Client = client(fun() -> expect_once(), log_server:put(Server, queued), tell(Test, served) end, #{}),
    Pester = fun Pester() -> Client ! noise, erlang:yield(), counted(Stop) > 0 orelse Pester() end,
    rewind:transaction(fun() ->
        log_server:put(Server, first),
        spawn(Pester),
        tell(Client, go),
        expect(served),
        count(Stop)
    end, #{max_events => infinity}),
    outcome(Client),
    ?assertEqual([first, queued], read(Server)).

a_crowd_that_the_checkpoint_ahead_waits_for_goes_ahead_case() ->
    {Test, Server} = {self(), log_server:start()},
    Clients = [
        client(fun() -> expect_once(), log_server:put(Server, N), tell(Test, served) end, #{})
     || N <- lists:seq(1, 100)
    ],
    rewind:transaction(fun() ->
        log_server:put(Server, 0),
        [tell(Client, go) || Client <- Clients],
        [expect(served) || _ <- Clients]
    end),
    lists:foreach(fun outcome/1, Clients),
    ?assertEqual(lists:seq(0, 100), lists:sort(read(Server))).

serializable_transactions_nest_case() ->
    Server = log_server:start(),
    Serially = fun(Fun) -> rewind:transaction(Fun, #{isolation => serializable}) end,
    Serially(increment(log_server:start(), fun() ->
        Workers = [spawn_monitor(fun() -> Serially(increment(Server, fun erlang:yield/0)) end) || _ <- [1, 2, 3]],
        [receive {'DOWN', Monitor, _, _, normal} -> ok end || {_, Monitor} <- Workers]
    end)),
    ?assertEqual([1, 2, 3], read(Server)).

wait_cycle_through_a_server_is_broken_case() ->
    {Test, Data, Front, Once} = {self(), log_server:start(), log_server:start(), tally()},
    Owner = client(fun() -> log_server:put(Data, mine), pause(Test, Once), log_server:put(Front, mine) end, #{}),
    Owner = expect(paused),
    %% The front server waits for the checkpoint, and the owner then calls the front server.
    Client = start(fun() -> run(Front, fun(_, Log) -> {reply, lists:map(fun log_server:read/1, [Data]), Log} end) end),
    until(fun() -> maps:get(held, rewind:stats()) =:= 1 end),
    tell(Owner, go),
    ?assertEqual({[[]], ok, [mine]}, {await(Client), outcome(Owner), read(Data)}),
    ?assert(counted(Once) >= 2).

%% Each link commits only after it has come to depend on the next, which is still open.
commit_at_the_head_of_an_endless_chain_settles_case() ->
    Stop = tally(),
    Link = fun Link(Mine) ->
        Once = tally(),
        client(fun() ->
            log_server:put(Mine, link),
            case count(Once) =:= 1 andalso counted(Stop) =:= 0 of
                true ->
                    Theirs = outside(fun log_server:start/0),
                    outside(fun() -> Link(Theirs) end),
                    until(fun() -> sys:get_state(Theirs) =/= [] end),
                    read(Theirs);
                false ->
                    []
            end
        end, #{})
    end,
    Head = Link(log_server:start()),
    ?assert(is_list(outcome(Head))),
    count(Stop).

%% Each begins with a server of its own, so none of them queues, and each failure undoes the work of all.
crowd_that_gets_past_the_queue_gets_through_case() ->
    Servers = [log_server:start() || _ <- lists:seq(1, 8)],
    Add = fun(N) ->
        run(lists:nth(1 + erlang:phash2(N, 8), Servers), fun(_, Log) -> {reply, ok, [1 + lists:sum(Log)]} end)
    end,
    Try = fun(N) ->
        Add({N, kept}),
        rewind:try_catch(fun() -> Add({N, undone}), throw(undo) end, fun(throw, undo, _) -> ok end)
    end,
    Client = fun(Own) -> client(fun() -> read(Own), [Try({Own, N}) || N <- lists:seq(1, 10)], done end, #{}) end,
    Clients = lists:map(Client, [log_server:start() || _ <- lists:seq(1, 200)]),
    ?assertEqual([done], lists:usort(lists:map(fun outcome/1, Clients))),
    ?assertEqual(200 * 10, lists:sum(lists:flatmap(fun log_server:read/1, Servers))).

%% Nobody ends before all have begun again, so each turn has to let the next one in.
crowd_that_keeps_being_taken_back_is_run_again_though_each_needs_the_next_case() ->
    {Test, Server} = {self(), log_server:start()},
    Members = [{log_server:start(), tally(), atomics:new(1, [])} || _ <- lists:seq(1, 12)],
    Hold = fun(N) ->
        T = rewind:check(),
        log_server:add(Server, N),
        tell(Test, held),
        expect(go),
        rewind:rollback(T)
    end,
    Holders = [begin Pid = start(fun() -> Hold(N) end), expect(held), Pid end || N <- [1, 2, 3]],
    Client = fun({Own, Runs, Seen}) ->
        client(
            fun() -> count(Runs), read(Own), atomics:put(Seen, 1, length(read(Server))), receive go -> done end end, #{}
        )
    end,
    Clients = lists:map(Client, Members),
    HaveSeen = fun(N) ->
        until(fun() -> [atomics:get(Seen, 1) || {_, _, Seen} <- Members] =:= lists:duplicate(12, N) end)
    end,
    [begin HaveSeen(N), tell(lists:nth(N, Holders), go) end || N <- [3, 2, 1]],
    until(fun() -> length([again || {_, Runs, _} <- Members, counted(Runs) > 1]) >= 11 end),
    [tell(Pid, go) || Pid <- Clients],
    ?assertEqual([done], lists:usort(lists:map(fun outcome/1, Clients))).

%% The pause gives the janitor a round in which it might take them for a crowd.
transactions_that_one_process_keeps_taking_back_are_not_run_again_case() ->
    {Test, Runs} = {self(), tally()},
    Serve = fun Serve() -> receive probe -> Test ! ack, Serve(); finish -> done end end,
    Workers = [client(fun() -> count(Runs), tell(Test, ready), Serve() end, #{}) || _ <- lists:seq(1, 12)],
    [expect(ready) || _ <- Workers],
    Probe = fun() -> [Worker ! probe || Worker <- Workers], throw([receive ack -> ok end || _ <- Workers]) end,
    [?assertThrow([ok | _], rewind:transaction(Probe)) || _ <- lists:seq(1, 8)],
    timer:sleep(120),
    [Worker ! finish || Worker <- Workers],
    ?assertEqual({[done], 12}, {lists:usort(lists:map(fun outcome/1, Workers)), counted(Runs)}).

commits_that_merely_follow_a_delayed_one_are_no_chain_case() ->
    [follow_a_delayed_commit(Order) || Order <- [fun lists:sort/1, fun lists:reverse/1]].

follow_a_delayed_commit(Order) ->
    {Test, Runs} = {self(), tally()},
    T = rewind:check(),
    Peer = fun() -> count(Runs), Test ! hello, receive go -> tell(Test, committing) end, done end,
    Peers = [client(Peer, #{}) || _ <- [1, 2]],
    [receive hello -> ok end || _ <- Peers],
    rewind:commit(T),
    [rewind:transaction(fun() -> ok end) || _ <- lists:seq(1, 70)],
    [First, Second] = Order(Peers),
    First ! go,
    expect(committing),
    blocked(First),
    Second ! go,
    expect(committing),
    ?assertEqual([done, done], lists:map(fun outcome/1, Peers)),
    ?assertEqual(2, counted(Runs)).

nobody_starves_under_a_stream_of_one_request_processes_case() ->
    Servers = [log_server:start() || _ <- [1, 2]],
    Touch = fun(Server) -> run(Server, fun(_, _) -> {reply, ok, []} end) end,
    Stop = tally(),
    Stream = fun Stream(N) ->
        Order = if N rem 2 =:= 0 -> Servers; true -> lists:reverse(Servers) end,
        outcome(
            client(
                fun() -> lists:foreach(Touch, Order), N rem 3 =:= 0 andalso throw(undo) end,
                #{isolation => serializable}
            )
        ),
        counted(Stop) > 0 orelse Stream(N + 1)
    end,
    Streams = [start(fun() -> Stream(N) end) || N <- lists:seq(1, 16)],
    Long = fun() -> [Touch(Server) || _ <- lists:seq(1, 20), Server <- Servers], done end,
    ?assertEqual([done, done], [
        outcome(client(Long, #{isolation => Isolation}))
     || Isolation <- [causal, serializable]
    ]),
    count(Stop),
    lists:foreach(fun rewind_test:await/1, Streams).
