%% Checkpoints over three real nodes that stay up.
-module(rewind_cluster_tests).

-include("cluster_test.hrl").

server(Name) -> at(Name, fun log_server:start/0).

abort(Fun) -> abort(Fun, #{}).
abort(Fun, Options) -> ?assertThrow(abort, rewind:transaction(fun() -> Fun(), throw(abort) end, Options)).

%% Logs the item, once the rest of the servers have.
relay([Last], Item) ->
    log_server:put(Last, Item);
relay([Server | Rest], Item) ->
    log_server:run(Server, fun(_, Log) -> {reply, relay(Rest, Item), Log ++ [Item]} end).

commit_and_rollback_reach_every_hop_and_come_back_case() ->
    on(a, fun() ->
        Servers = [server(Name) || Name <- [b, c, a, b]],
        ok = rewind:transaction(fun() -> relay(Servers, kept) end),
        abort(fun() -> relay(Servers, undone), ?assertEqual([kept, undone], state(lists:last(Servers))) end),
        ?assertEqual([[kept] || _ <- Servers], [state(Server) || Server <- Servers])
    end).

read_in_a_nested_transaction_that_fails_is_protected_on_other_nodes_case() ->
    on(a, fun() -> ?assertEqual([[], [overdrawn]], write_skew:run([server(b), server(c)])) end).

read_under_any_nest_of_failures_is_protected_on_other_nodes_case() ->
    on(a, fun() ->
        [
            ?assertEqual({Nest, [[], [overdrawn]]}, {Nest, write_skew:run([server(Name), server(c)], Nest)})
         || Nest <- write_skew:nests(name(b)), Name <- [a, b]
        ]
    end).

write_between_two_failures_stays_behind_the_read_on_other_nodes_case() ->
    on(a, fun() ->
        [
            ?assertEqual(
                {Outer, [[], [overdrawn]]}, {Outer, write_skew:overtake([server(b), server(Name)], Outer, [fails])}
            )
         || Outer <- [[fails], [fails, fails], [fails, {worker, node()}]], Name <- [a, b, c]
        ]
    end).

%% A transaction that has committed may be resumed by a neighbour's failure, and then fail itself.
every_acknowledged_commit_is_there_when_outcomes_depend_on_what_was_read_case() ->
    Servers = [on(Name, fun log_server:start/0) || Name <- [a, b, a, b, a, b]],
    Add = fun(Server) -> log_server:run(Server, fun(_, Log) -> {reply, make_ref(), [x | Log]} end) end,
    Pay = fun(Picked) ->
        catch rewind:transaction(fun() ->
            [erlang:phash2(Add(S), 10) =:= 0 andalso throw(declined) || S <- Picked],
            paid
        end)
    end,
    Client = fun(Seed) ->
        rand:seed(exsss, Seed),
        Plans = [[lists:nth(rand:uniform(6), Servers) || _ <- [1, 2, 3, 4]] || _ <- lists:seq(1, 500)],
        [{plain:apply(fun() -> Pay(Picked) end), rewind:active()} || Picked <- Plans]
    end,
    Running = [spawn_on(Name, fun() -> Client(Seed) end) || {Seed, Name} <- [{1, a}, {2, b}]],
    Outcomes = lists:append([Told || Client1 <- Running, {ok, Told} <- [result(Client1)]]),
    ?assertEqual({1000, [{declined, []}, {paid, []}]}, {length(Outcomes), lists:usort(Outcomes)}),
    Held = lists:append([on(a, fun() -> log_server:read(Server) end) || Server <- Servers]),
    ?assertEqual(4 * length([paid || {paid, _} <- Outcomes]), length(Held)).

recording_has_the_steps_of_its_own_node_case() ->
    recorded:build(),
    File = filename:absname(recorded:file()),
    on(a, fun() ->
        Server = server(b),
        abort(fun() -> log_server:put(Server, undone) end, #{record => File})
    end),
    ?assertEqual([], ["x send to another node", "x from another node: reply ok"] -- recorded:events(File)).

rollback_returns_only_once_the_other_node_has_undone_case() ->
    Server = on(b, fun log_server:start/0),
    {_, Owner} = Running = spawn_on(a, fun() ->
        abort(fun() -> log_server:put(Server, x), expect(go) end),
        state(Server)
    end),
    on(a, fun() ->
        until(fun() ->
            state(Server) =:= [x] andalso
                process_info(Owner, current_function) =:= {current_function, {rewind_test, expect, 1}}
        end)
    end),
    Frozen = cluster_test:freeze(b, a),
    on(a, fun() ->
        tell(Owner, go),
        until(fun() -> process_info(Owner, current_function) =:= {current_function, {rewind_engine, sleep, 2}} end)
    end),
    cluster_test:thaw(Frozen),
    ?assertEqual({ok, []}, result(Running)).

names_on_other_nodes_and_global_names_carry_checkpoints_case() ->
    on(a, fun() ->
        [Named, Global] = [server(b), server(c)],
        at(b, fun() -> register(named, Named) end),
        ok = global:sync(),
        yes = global:register_name(everywhere, Global),
        Run = fun(Item) ->
            log_server:add({named, name(b)}, Item),
            {named, name(b)} ! Item,
            log_server:put({named, name(b)}, Item),
            global:send(everywhere, Item),
            log_server:put({global, everywhere}, Item)
        end,
        abort(fun() -> Run(undone) end),
        rewind:transaction(fun() -> Run(kept) end),
        ?assertEqual({[kept, {info, kept}, kept], [{info, kept}, kept]}, {state(Named), state(Global)}),
        ?assertExit({noproc, _}, rewind:transaction(fun() -> log_server:read({nobody, name(b)}) end))
    end).

plain_processes_and_requests_take_part_case() ->
    on(a, fun() ->
        {Cell, Server} = {at(b, fun cell:start/0), server(c)},
        Run = fun(Item) ->
            cell:put(Cell, Item),
            {reply, ok} = gen_server:receive_response(gen_server:send_request(Server, {put, Item}), 60000)
        end,
        abort(fun() -> Run(undone) end),
        rewind:transaction(fun() -> Run(kept) end),
        ?assertEqual({[kept], [kept]}, {cell:read(Cell), state(Server)})
    end).

a_spawn_on_another_node_is_undone_or_kept_case() ->
    on(a, fun() ->
        {Self, Server} = {self(), server(c)},
        Spawn = fun(Item) ->
            Child = spawn_link(name(b), fun() ->
                log_server:put(Server, Item),
                Self ! started,
                receive stop -> ok end
            end),
            receive started -> tell(Self, {child, Child}) end
        end,
        abort(fun() -> Spawn(undone) end),
        dead(expect(child)),
        rewind:transaction(fun() -> Spawn(kept) end),
        Kept = expect(child),
        ?assertEqual({name(b), [kept]}, {node(Kept), state(Server)}),
        ?assertEqual({links, [Kept]}, process_info(self(), links)),
        Monitor = monitor(process, Kept),
        Kept ! stop,
        ?assertEqual(normal, receive {'DOWN', Monitor, _, _, Reason} -> Reason end)
    end).

a_crash_or_stop_on_another_node_is_seen_and_undone_case() ->
    on(a, fun() ->
        Server = server(b),
        at(b, fun() -> register(fragile, Server) end),
        Crash = fun(To) -> log_server:run(To, fun(_, _) -> exit(boom) end) end,
        [
            ?assertExit({boom, _}, rewind:transaction(fun() -> log_server:put(To, x), Crash(To) end))
         || To <- [Server, {fragile, name(b)}]
        ],
        abort(fun() ->
            Monitor = monitor(process, Server),
            ok = gen_server:stop(Server),
            ?assertEqual(normal, receive {'DOWN', Monitor, _, _, Reason} -> Reason end),
            ?assertExit({noproc, _}, log_server:read(Server))
        end),
        ?assertEqual([], log_server:read(Server))
    end).

a_kill_on_another_node_loses_the_checkpoint_case() ->
    on(a, fun() ->
        [Survivor, Victim] = [server(b), server(c)],
        Run = fun() -> relay([Survivor, Victim], x), at(c, fun() -> exit(Victim, kill), dead(Victim) end) end,
        {Reason, Stack} = try rewind:transaction(Run) catch error:Error:Trace -> {Error, Trace} end,
        ?assertEqual({{rewind, {rolled_back, lost}}, remote}, {Reason, rewind_error:lost_process(Stack)}),
        ?assertEqual([], log_server:read(Survivor))
    end).

a_stable_message_does_not_overtake_a_speculative_one_case() ->
    on(a, fun() ->
        {Outsider, Server} = {at(b, fun rewind_test:outsider/0), server(b)},
        Send = fun(N) -> Outsider ! N, log_server:add(Server, N) end,
        [
            begin rewind:transaction(fun() -> Send(N) end), Send(N + 1), abort(fun() -> Send(undone) end) end
         || N <- lists:seq(1, 99, 2)
        ],
        ?assertEqual({lists:seq(1, 100), lists:seq(1, 100)}, {rewind_test:received(Outsider), log_server:read(Server)})
    end).

a_call_to_an_outsider_on_another_node_is_irreversible_case() ->
    on(a, fun() ->
        Outsider = at(b, fun() -> {ok, Pid} = gen_server:start(plain_counter, 0, []), Pid end),
        T = rewind:check(),
        gen_server:cast(Outsider, increment),
        ?assertEqual(1, gen_server:call(Outsider, read)),
        ?assertMatch(#{irreversible := [#{action := {call, Outsider}}]}, rewind:info(T)),
        gen_server:cast(Outsider, increment),
        rewind:rollback(T),
        ?assertEqual(1, gen_server:call(Outsider, read)),
        Server = server(c),
        Nested = fun() ->
            log_server:run(Server, fun(_, Log) -> {reply, catch gen_server:call(Outsider, read), Log} end)
        end,
        ?assertMatch({'EXIT', {{rewind, {irreversible, _}}, _}}, rewind:transaction(Nested, #{irreversible => error}))
    end).

%% Opens a checkpoint on the node that logs the item, and closes it when it is told how.
hold_open(Name, Server, Item) ->
    Self = self(),
    Holder = at(Name, fun() ->
        start(fun() ->
            T = rewind:check(),
            log_server:put(Server, Item),
            tell(Self, open),
            apply(rewind, expect(close), [T])
        end)
    end),
    expect(open),
    Holder.

a_commit_waits_for_a_checkpoint_on_a_third_node_and_is_run_again_case() ->
    on(a, fun() ->
        Self = self(),
        lists:foreach(
            fun({Close, Expected}) ->
                Server = server(b),
                Holder = hold_open(c, Server, theirs),
                Reader = start(fun() ->
                    rewind:transaction(fun() -> Log = log_server:read(Server), tell(Self, {saw, Log}), Log end)
                end),
                ?assertEqual([theirs], expect(saw)),
                blocked(Reader),
                tell(Holder, {close, Close}),
                ?assertEqual(Expected, await(Reader))
            end,
            [{commit, [theirs]}, {rollback, []}]
        )
    end).

a_failure_that_rests_on_state_undone_elsewhere_is_run_again_case() ->
    on(a, fun() ->
        Self = self(),
        lists:foreach(
            fun({Close, Expected}) ->
                [Near, Far] = [server(b), server(c)],
                Holder = hold_open(b, Far, theirs),
                Read = fun() ->
                    log_server:run(Near, fun(_, Log) -> {reply, log_server:read(Far), [mine | Log]} end)
                end,
                Fail = fun() -> rewind:on_rollback(fun() -> tell(Self, failed) end), throw(Read()) end,
                Reader = start(fun() -> catch rewind:transaction(Fail) end),
                expect(failed),
                until(fun() -> state(Near) =:= [] end),
                tell(Holder, {close, Close}),
                ?assertEqual(Expected, await(Reader)),
                _ = Close =:= rollback andalso expect(failed)
            end,
            [{commit, [theirs]}, {rollback, []}]
        )
    end).

%% Two transactions on two nodes that each see the other's first step. Gives what each saw.
cross(Options) ->
    Self = self(),
    [X, Y] = [server(b), server(c)],
    Run = fun(Mine, Theirs) ->
        Runs = tally(),
        Body = fun() ->
            log_server:put(Mine, x),
            _ = count(Runs) =:= 1 andalso begin tell(Self, {ready, self()}), expect(go) end,
            log_server:read(Theirs)
        end,
        rewind:transaction(Body, Options)
    end,
    Start = fun(Name, Mine, Theirs) ->
        at(Name, fun() -> start(fun() -> tell(Self, {saw, Run(Mine, Theirs)}) end) end),
        expect(ready)
    end,
    [tell(Owner, go) || Owner <- [Start(a, X, Y), Start(b, Y, X)]],
    lists:sort([expect(saw), expect(saw)]).

commits_that_depend_on_each_other_across_nodes_settle_case() ->
    ?assertEqual([[x], [x]], on(a, fun() -> cross(#{}) end)).

serializable_transactions_on_two_nodes_take_effect_one_at_a_time_case() ->
    ?assertEqual([[], [x]], on(a, fun() -> cross(#{isolation => serializable}) end)).

a_wait_cycle_across_nodes_is_broken_case() ->
    on(a, fun() ->
        Serve = fun(_) -> receive {ask, From} -> From ! answer end end,
        Waiter = at(b, fun() -> start(fun() -> lists:foreach(Serve, [once]), expect(stop) end) end),
        Runs = tally(),
        #{deadlocks := Before} = rewind:stats(),
        Ask = fun() -> count(Runs) =:= 1 andalso begin Waiter ! {ask, self()}, receive answer -> true end end end,
        ?assertNot(rewind:transaction(Ask)),
        ?assertMatch(#{deadlocks := After} when After > Before, rewind:stats())
    end).

info_shows_the_nodes_at_both_ends_case() ->
    on(a, fun() ->
        Server = server(b),
        T = rewind:check(),
        There = log_server:run(Server, fun(_, Log) ->
            {reply, [rewind:info(Active) || Active <- rewind:active()], Log}
        end),
        {A, B, Self} = {name(a), name(b), self()},
        ?assertMatch([#{status := open, origin := A, participants := [Server]}], There),
        ?assertMatch(#{owner := Self, nodes := [B], participants := [Self]}, rewind:info(T)),
        ?assertEqual([check, send, 'receive'], [Type || #{type := Type} <- rewind:history(T)]),
        rewind:commit(T)
    end).

a_recording_shows_the_steps_of_its_own_node_case() ->
    on(a, fun() ->
        Server = server(b),
        File = filename:join(os:getenv("TMPDIR", "/tmp"), "rewind-cluster-" ++ os:getpid() ++ ".rewind"),
        try
            abort(fun() -> log_server:put(Server, x) end, #{record => File}),
            {ok, Recording} = file:read_file(File),
            ?assertNotEqual(nomatch, binary:match(Recording, <<"send to another node">>))
        after
            file:delete(File)
        end
    end).

a_malformed_packet_is_refused_and_harms_nothing_case() ->
    on(a, fun() ->
        Server = server(b),
        T = rewind:check(),
        log_server:put(Server, x),
        Partner = rewind_carrier:find(name(b)),
        Bad = [
            {<<"junk">>, []},
            {<<"RWC", 2, 255, 255>>, []},
            {<<"RWC", 2, 1, 0>>, [{send, Server, y}]},
            {no_bytes, []},
            {<<"RWC", 2, 1, 0>>, [junk]}
        ],
        Lines = at(b, fun() ->
            rewind_test:logged(fun() ->
                [
                    begin
                        tell(rewind_carrier:find(name(a)), {packet, Partner, Bytes, Bodies}),
                        element(2, expect(logged))
                    end
                 || {Bytes, Bodies} <- Bad
                ]
            end)
        end),
        ?assertEqual(["a malformed packet from a@127.0.0.1 is refused" || _ <- Bad], Lines),
        log_server:put(Server, z),
        rewind:commit(T),
        ?assertEqual([x, z], log_server:read(Server))
    end).

%% What is sent to the node is held, and a call to it is irreversible.
assert_outsider(Counter) ->
    abort(fun() -> gen_server:cast(Counter, increment) end),
    rewind:transaction(fun() -> gen_server:cast(Counter, increment) end),
    ?assertEqual(1, gen_server:call(Counter, read)),
    ?assertError(
        {rewind, {irreversible, _}},
        rewind:transaction(fun() -> gen_server:call(Counter, read) end, #{irreversible => error})
    ).

a_node_without_rewind_stays_an_outsider_case() ->
    Counter = cluster_test:replace(c, plain_counter:without_rewind()),
    on(a, fun() -> assert_outsider(Counter) end),
    ?assertEqual(false, on(c, plain_counter:is_loaded(rewind_nif))),
    loopback:stop(cluster_test:member(c)).

a_node_on_another_version_is_refused_and_stays_an_outsider_case() ->
    Counter = cluster_test:replace(c, plain_counter:on_version(200)),
    on(a, fun() ->
        rewind_test:logged(fun() ->
            outside(fun() -> assert_outsider(Counter) end),
            ?assertMatch({warning, "c@127.0.0.1 speaks version 200" ++ _, _}, expect(logged))
        end)
    end),
    loopback:stop(cluster_test:member(c)).
