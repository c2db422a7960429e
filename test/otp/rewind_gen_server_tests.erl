-module(rewind_gen_server_tests).

-import(log_server, [read/1, run/2]).

-include("../support/rewind_test.hrl").

fails(Fun) -> ?assertThrow(undo, rewind:transaction(fun() -> Fun(), throw(undo) end)).

supervised() ->
    Supervisor = plain:supervise({log_server, start_link, []}),
    {Supervisor, plain:child(Supervisor)}.

observe(Server) ->
    Test = self(),
    run(Server, fun(_, Log) -> {reply, put(observer, Test), Log} end).

%% For an uninstrumented client, as opposed to this module.
bystander(Server, Request) ->
    Pid = start(fun() ->
        plain:eval(
            "Reply = plain:call(Server, Request), {Reply, plain:recv(20)}.", [{'Server', Server}, {'Request', Request}]
        )
    end),
    blocked(Pid),
    Pid.

calls_casts_messages_and_continues_are_undone_or_kept_in_order_case() ->
    Server = log_server:start(),
    Work = fun() ->
        log_server:add(Server, cast),
        Server ! message,
        run(Server, fun(_, Log) -> {reply, ok, Log, {continue, fun(Later) -> {noreply, Later ++ [continued]} end}} end),
        run(Server, fun(_, Log) -> throw({reply, ok, Log ++ [thrown]}) end),
        log_server:add(Server, last)
    end,
    fails(Work),
    ?assertEqual([], sys:get_state(Server)),
    rewind:transaction(Work),
    ?assertEqual([cast, {info, message}, continued, thrown, last], sys:get_state(Server)).

local_global_and_via_names_work_case() ->
    [
        begin
            {ok, _} = log_server:start_link(Name),
            fails(fun() -> log_server:add(Ref, a), ?assertEqual([a], read(Ref)) end),
            ?assertEqual([], read(Ref)),
            gen_server:stop(Ref)
        end
     || {Name, Ref} <- [
            {{local, log}, log},
            {{local, log}, {log, node()}},
            {{global, log}, {global, log}},
            {{via, global, other}, {via, global, other}}
        ]
    ].

call_fails_with_the_usual_reasons_idle_and_speculative_case() ->
    Server = log_server:start(),
    Gone = outside(fun erlang:self/0),
    dead(Gone),
    Silence = {run, fun(_, Log) -> {noreply, Log} end},
    Check = fun() ->
        [
            ?assertExit({Reason, {gen_server, call, [To, Silence, 10]}}, gen_server:call(To, Silence, 10))
         || {Reason, To} <- [
                {noproc, nobody}, {noproc, Gone}, {noproc, {global, nobody}}, {calling_self, self()}, {timeout, Server}
            ]
        ]
    end,
    Check(),
    rewind:transaction(Check).

reply_after_a_timeout_is_dropped_case() ->
    Server = log_server:start(),
    rewind:transaction(fun() ->
        ?assertExit({timeout, _}, gen_server:call(Server, {run, fun(From, _) -> {noreply, [From]} end}, 0)),
        run(Server, fun(_, [From]) -> gen_server:reply(From, late), {reply, ok, []} end),
        ?assertEqual(none, receive Early -> Early after 0 -> none end)
    end),
    read(Server),
    ?assertEqual([], rewind_test:mailbox()).

deferred_reply_is_withdrawn_and_another_follows_case() ->
    {Test, Server} = {self(), log_server:start()},
    Client = start(fun() ->
        Reply = run(Server, fun(From, _) -> {noreply, [From]} end),
        tell(Test, {saw, Reply}),
        Reply
    end),
    until(fun() -> sys:get_state(Server) =/= [] end),
    Answer = fun(Reply) ->
        run(Server, fun(_, [From]) -> {reply, gen_server:reply(From, Reply), []} end),
        expect(saw)
    end,
    fails(fun() -> ?assertEqual(first, Answer(first)) end),
    ?assertEqual(second, rewind:transaction(fun() -> Answer(second) end)),
    ?assertEqual(second, await(Client)).

request_that_turns_stable_during_its_callback_is_answered_case() ->
    {Test, Server} = {self(), log_server:start()},
    Slow = fun(_, Log) -> tell(Test, serving), expect(go), {reply, rewind:active(), Log} end,
    Client = start(fun() -> receive go -> run(Server, Slow) end end),
    rewind:transaction(fun() -> Client ! go, expect(serving) end),
    tell(Server, go),
    ?assertEqual([], await(Client)).

servers_call_servers_to_any_depth_case() ->
    Servers = [log_server:start() || _ <- lists:seq(1, 30)],
    Pass = fun
        Pass([]) -> 0;
        Pass([Server | Rest]) -> run(Server, fun(_, Log) -> {reply, 1 + Pass(Rest), [touched | Log]} end)
    end,
    fails(fun() -> ?assertEqual(30, Pass(Servers)) end),
    ?assertEqual(30, rewind:transaction(fun() -> Pass(Servers) end)),
    ?assertEqual([[touched]], lists:usort([read(Server) || Server <- Servers])).

callback_is_resumed_in_the_middle_after_it_has_returned_case() ->
    {Front, Back, Runs} = {log_server:start(), log_server:start(), tally()},
    T = rewind:check(),
    log_server:put(Back, undone),
    Client = bystander(Front, {run, fun(_, Log) -> count(Runs), Seen = read(Back), {reply, Seen, [Seen | Log]} end}),
    until(fun() -> sys:get_state(Front) =:= [[undone]] end),
    tell(Front, later),
    until(fun() -> length(sys:get_state(Front)) =:= 2 end),
    rewind:rollback(T),
    ?assertEqual({{[], timeout}, [[], {info, later}], 1}, {await(Client), read(Front), counted(Runs)}).

timeout_survives_wake_ups_and_comes_back_with_a_rollback_case() ->
    Server = log_server:start(),
    Arm = fun() -> run(Server, fun(_, _) -> {reply, ok, [], 30} end) end,
    %% A system message starts the engine's timer again, so the looks have to be far enough apart.
    Fired = fun() -> until(fun() -> timer:sleep(60), sys:get_state(Server) =:= [{info, timeout}] end) end,
    rewind:transaction(Arm),
    Fired(),
    Arm(),
    fails(fun() -> log_server:put(Server, cancels_it) end),
    Fired(),
    run(Server, fun(_, _) -> {reply, ok, []} end),
    fails(fun() -> Arm(), Fired() end),
    ?assertEqual([], read(Server)).

hibernating_server_takes_part_and_hibernates_again_case() ->
    Server = log_server:start(),
    Asleep = fun() -> until(fun() -> rewind_test:is_hibernating(Server) end) end,
    run(Server, fun(_, _) -> {reply, ok, [kept], hibernate} end),
    Asleep(),
    fails(fun() -> run(Server, fun(_, _) -> {reply, ok, [undone], hibernate} end), Asleep() end),
    ?assertEqual([kept], sys:get_state(Server)),
    Asleep().

server_started_inside_a_checkpoint_is_gone_and_its_name_free_case() ->
    Other = log_server:start(),
    Start = fun() ->
        {ok, Pid} =
            gen_server:start_link({local, fresh}, log_server, fun() -> log_server:put(Other, init), {ok, []} end, []),
        {ok, _} = log_server:start_link({global, fresh}),
        {ok, {_, _}} = gen_server:start_monitor({local, unmanaged}, plain, server, []),
        log_server:put(Pid, a)
    end,
    [fails(Start) || _ <- [1, 2, 3]],
    ?assertEqual(
        {undefined, undefined, undefined, []},
        {whereis(fresh), global:whereis_name(fresh), whereis(unmanaged), read(Other)}
    ),
    ?assertEqual([{links, []}, {monitors, []}, {messages, []}], process_info(self(), [links, monitors, messages])),
    rewind:transaction(Start),
    ?assertEqual({[a], [init]}, {read(fresh), read(Other)}).

supervisor_started_inside_a_checkpoint_goes_with_its_children_case() ->
    fails(fun() ->
        {ok, _} =
            supervisor:start_link({local, fresh_sup}, plain, {supervisor, {log_server, start_link, [{local, fresh}]}})
    end),
    ?assertEqual(undefined, whereis(fresh_sup)),
    until(fun() -> whereis(fresh) =:= undefined end).

server_whose_init_saw_speculative_state_starts_once_that_is_stable_case() ->
    {Other, Test} = {log_server:start(), self()},
    Starter = start(fun() ->
        expect(go),
        gen_server:start(log_server, fun() -> Log = read(Other), tell(Test, {saw, Log}), {ok, Log} end, [])
    end),
    fails(fun() -> log_server:put(Other, undone), tell(Starter, go), ?assertEqual([undone], expect(saw)) end),
    {ok, Server} = await(Starter),
    ?assertEqual([], read(Server)).

crash_on_a_speculative_request_fails_the_caller_and_is_undone_unnoticed_case() ->
    {Supervisor, Server} = supervised(),
    observe(Server),
    log_server:put(Server, kept),
    rewind_test:logged(fun() ->
        [
            fails(fun() ->
                log_server:put(Server, undone),
                try
                    run(Server, Crash)
                of
                    Reply -> error({replied, Reply})
                catch
                    exit:{Reason, {gen_server, call, _}} -> ?assert(IsExpected(Reason))
                end,
                ?assertExit({noproc, _}, read(Server))
            end)
         || {Crash, IsExpected} <- [
                {fun(_, _) -> error(oops) end, fun({Reason, [{?MODULE, _, _, _} | _]}) -> Reason =:= oops end},
                {fun(_, _) -> exit(oops) end, fun(Reason) -> Reason =:= oops end},
                {fun(_, Log) -> {stop, normal, Log} end, fun(Reason) -> Reason =:= normal end},
                {fun(_, _) -> nonsense end, fun(Reason) -> Reason =:= {bad_return_value, nonsense} end}
            ]
        ],
        ?assertEqual({Server, [kept], []}, {plain:child(Supervisor), read(Server), rewind_test:mailbox()})
    end).

committed_crash_becomes_real_and_is_reported_with_the_users_message_and_state_case() ->
    {Supervisor, Server} = supervised(),
    observe(Server),
    Crash = fun(_, _) -> exit(oops) end,
    rewind_test:logged(fun() ->
        rewind:transaction(fun() -> log_server:put(Server, kept), ?assertExit({oops, _}, run(Server, Crash)) end),
        ?assertEqual({oops, [kept]}, expect(terminated)),
        ?assertMatch(
            {
                error,
                _,
                #{msg := {report, #{label := {gen_server, terminate}, last_message := {run, Crash}, state := [kept]}}}
            },
            expect(logged)
        ),
        {error, Report, _} = expect(logged),
        ?assertNotEqual(nomatch, string:find(Report, "log_server:init/1")),
        until(fun() -> plain:child(Supervisor) =/= Server end)
    end).

stop_takes_effect_only_when_it_is_stable_case() ->
    [
        begin
            Server = log_server:start(),
            observe(Server),
            fails(fun() -> ok = Stop(Server), ?assertExit({noproc, _}, read(Server)) end),
            ?assertEqual({[], []}, {read(Server), rewind_test:mailbox()}),
            rewind:transaction(fun() -> log_server:put(Server, a), ok = Stop(Server) end),
            ?assertEqual({normal, [a]}, expect(terminated))
        end
     || Stop <- [fun gen_server:stop/1, fun(Server) -> run(Server, fun(_, Log) -> {stop, normal, ok, Log} end) end]
    ].

supervisors_shutdown_loses_the_checkpoint_and_terminate_sees_stable_state_case() ->
    [
        begin
            {{Supervisor, Server}, Other} = {supervised(), log_server:start()},
            observe(Server),
            run(Server, fun(_, _) -> {reply, process_flag(trap_exit, true), [stable]} end),
            T = rewind:check(),
            [log_server:put(S, undone) || S <- [Server, Other]],
            Also(Server),
            ok = outside(fun() -> supervisor:terminate_child(Supervisor, child) end),
            ?assertEqual({shutdown, [stable]}, expect(terminated)),
            ?assertError({rewind, {rolled_back, lost}}, rewind:commit(T)),
            ?assertEqual([], read(Other))
        end
     || Also <- [fun(_) -> ok end, fun(Server) -> ?assertExit(_, run(Server, fun(_, _) -> exit(oops) end)) end]
    ].

kill_of_a_server_fails_the_call_that_its_owner_is_blocked_in_case() ->
    {Server, Other} = {log_server:start(), log_server:start()},
    Kill = fun(_, _) -> plain:eval("exit(self(), kill).", []) end,
    ?assertError({rewind, {rolled_back, lost}}, rewind:transaction(fun() ->
        log_server:put(Other, a),
        run(Server, Kill)
    end)),
    ?assertEqual({[], []}, {read(Other), rewind_test:mailbox()}).

server_hears_of_a_speculative_end_through_its_monitor_and_link_case() ->
    {Server, Cell} = {log_server:start(), cell:start()},
    Monitor = run(Server, fun(_, Log) ->
        process_flag(trap_exit, true),
        link(Cell),
        {reply, monitor(process, Cell), Log}
    end),
    Expected = [{info, {'EXIT', Cell, oops}}, {info, {'DOWN', Monitor, process, Cell, oops}}],
    Crash = fun() ->
        Cell ! {run, self(), none, fun(_) -> exit(oops) end},
        until(fun() -> sys:get_state(Server) =:= Expected end)
    end,
    fails(Crash),
    ?assertEqual([], read(Server)),
    rewind:transaction(Crash),
    dead(Cell),
    ?assertEqual(Expected, read(Server)).

callback_that_leaves_a_checkpoint_open_has_it_rolled_back_and_raises_case() ->
    {Server, Other} = {log_server:start(), log_server:start()},
    ?assertExit({{{rewind, left_open}, _}, _}, run(Server, fun(_, Log) ->
        rewind:check(),
        log_server:put(Other, a),
        {reply, ok, Log}
    end)),
    ?assertEqual([], read(Other)).

callback_runs_transactions_of_its_own_case() ->
    {Server, Other} = {log_server:start(), log_server:start()},
    Both = fun(_, Log) ->
        fails(fun() -> log_server:put(Other, undone) end),
        {reply, rewind:transaction(fun() -> log_server:put(Other, kept) end), [done | Log]}
    end,
    fails(fun() -> run(Server, Both) end),
    ok = run(Server, Both),
    ?assertEqual({[done], [kept]}, {read(Server), read(Other)}).

code_change_gets_the_stable_state_case() ->
    Server = log_server:start(),
    log_server:put(Server, stable),
    T = rewind:check(),
    log_server:put(Server, undone),
    outside(fun() ->
        ok = sys:suspend(Server),
        ok = sys:change_code(Server, log_server, old, extra),
        ok = sys:resume(Server)
    end),
    ?assertError({rewind, {rolled_back, lost}}, rewind:commit(T)),
    ?assertEqual([stable, {upgraded, extra}], read(Server)).

status_shows_the_users_state_case() ->
    Server = log_server:start(),
    rewind:transaction(fun() ->
        log_server:put(Server, a),
        {status, Server, {module, gen_server}, [_, running, _, _, Status]} = sys:get_status(Server),
        ?assertEqual({data, [{"State", [a]}]}, lists:last(Status))
    end).

bystander_gets_exactly_one_reply_once_it_is_stable_case() ->
    [
        begin
            Server = log_server:start(),
            T = rewind:check(),
            log_server:put(Server, mine),
            Client = bystander(Server, {run, fun(_, Log) -> {reply, Log, Log ++ [theirs]} end}),
            until(fun() -> sys:get_state(Server) =:= [mine, theirs] end),
            ?assertMatch(#{held := 1}, rewind:info(T)),
            rewind:Close(T),
            ?assertEqual({{Reply, timeout}, Reply ++ [theirs]}, {await(Client), read(Server)})
        end
     || {Close, Reply} <- [{commit, [mine]}, {rollback, []}]
    ].

call_through_uninstrumented_client_code_is_tracked_case() ->
    Server = log_server:start(),
    fails(fun() -> ok = plain:call(Server, {put, undone}), ?assertEqual([undone], plain:call(Server, read)) end),
    rewind:transaction(fun() -> ok = plain:call(Server, {put, kept}) end),
    ?assertEqual([kept], read(Server)).

tracked_call_gets_the_crash_and_the_crash_is_undone_case() ->
    Server = log_server:start(),
    fails(fun() ->
        ?assertExit({oops, _}, plain:call(Server, {run, fun(_, _) -> exit(oops) end})),
        ?assertExit({noproc, _}, plain:call(Server, read))
    end),
    ?assertEqual({[], {monitors, []}}, {read(Server), process_info(self(), monitors)}).

tracked_caller_is_unblocked_by_a_rollback_from_outside_case() ->
    {Server, Victim} = {log_server:start(), log_server:start()},
    Hang = fun(_, _) -> outside(fun() -> exit(Victim, kill) end), {noreply, [undone]} end,
    ?assertError({rewind, {rolled_back, lost}}, rewind:transaction(fun() ->
        log_server:put(Victim, a),
        plain:call(Server, {run, Hang})
    end)),
    ?assertEqual({[], {monitors, []}}, {read(Server), process_info(self(), monitors)}).

undone_transaction_that_runs_on_changes_nothing_through_uninstrumented_code_case() ->
    Server = log_server:start(),
    [
        ?assertError({rewind, {rolled_back, lost}}, rewind:transaction(fun() ->
            [T] = rewind:active(),
            Victim = outside(fun log_server:start/0),
            log_server:put(Victim, a),
            outside(fun() -> exit(Victim, kill) end),
            until(fun() -> maps:get(status, rewind:info(T)) =:= rolled_back end),
            Notices andalso plain:swallow(fun rewind:active/0),
            %% Long enough for the janitor to find no checkpoint left.
            outside(fun() -> timer:sleep(200) end),
            put(written, late),
            plain:call(Server, {put, late})
        end))
     || Notices <- [false, true]
    ],
    ?assertEqual({[], undefined, {monitors, []}}, {read(Server), get(written), process_info(self(), monitors)}),
    ?assertEqual(ok, plain:call(Server, {put, afterwards})).

call_to_an_outsider_goes_through_after_what_was_held_for_it_and_is_reported_case() ->
    Outsider = plain:server(),
    fails(fun() ->
        gen_server:cast(Outsider, cast),
        ?assertEqual([cast, call], gen_server:call(Outsider, call)),
        gen_server:cast(Outsider, undone),
        ?assertMatch(
            #{irreversible := [#{action := {call, Outsider}, module := ?MODULE}]}, rewind:info(hd(rewind:active()))
        )
    end),
    ?assertEqual([cast, call, last], gen_server:call(Outsider, last)).

a_burst_of_casts_is_served_in_order_behind_one_that_was_withdrawn_case() ->
    Server = log_server:start(),
    Burst = fun(Tag) -> [gen_server:cast(Server, {add, {Tag, N}}) || N <- lists:seq(1, 2000)] end,
    sys:suspend(Server),
    ?assertThrow(undo, rewind:transaction(fun() -> Burst(undone), throw(undo) end)),
    Log = rewind:transaction(fun() ->
        Burst(kept),
        outside(fun() -> sys:resume(Server) end),
        log_server:read(Server)
    end),
    ?assertEqual([{kept, N} || N <- lists:seq(1, 2000)], Log).

held_call_that_lands_behind_a_later_one_does_not_hide_it_case() ->
    Server = log_server:start(),
    sys:suspend(Server),
    Client = start(fun() ->
        receive go -> ok end,
        Request = gen_server:send_request(Server, {put, held}),
        ?assertThrow(undo, rewind:transaction(fun() -> plain:call(Server, {put, tracked}), throw(undo) end)),
        gen_server:receive_response(Request, infinity)
    end),
    IsCall = fun(Message) -> is_tuple(Message) andalso element(1, Message) =:= '$gen_call' end,
    rewind:transaction(fun() -> Client ! go, until(fun() -> lists:any(IsCall, calls_waiting(Server)) end) end),
    ?assertMatch([{_, _, {put, tracked}}, {_, _, {put, held}}], lists:filter(IsCall, calls_waiting(Server))),
    sys:resume(Server),
    await(Client),
    ?assertEqual([held], log_server:read(Server)).

%% A suspended server sees all that has arrived only once it has had a system message.
calls_waiting(Server) ->
    _ = sys:get_state(Server),
    rewind_test:mailbox(Server).

reply_that_is_relayed_past_the_death_of_its_server_still_answers_the_call_case() ->
    Server = log_server:start(),
    Workers = [whereis(rewind_services:worker(N)) || N <- lists:seq(0, 7)],
    T = rewind:check(),
    log_server:put(Server, first),
    %% The first reply goes through an alias, which takes a worker, and the second has to follow it.
    Aliased = start(fun() -> plain:swallow(fun() -> plain:call(Server, {put, aliased}) end) end),
    until(fun() -> sys:get_state(Server) =:= [first, aliased] end),
    %% Where it cannot be resumed, the caller leaves the reply until that is stable.
    Caller = start(fun() ->
        {lists:map(fun(Item) -> gen_server:call(Server, {put, Item}, infinity) end, [direct]), rewind_test:mailbox()}
    end),
    until(fun() -> sys:get_state(Server) =:= [first, aliased, direct] end),
    _ = [erlang:suspend_process(Worker) || Worker <- Workers],
    erlang:suspend_process(Caller),
    rewind:commit(T),
    outside(fun() -> exit(Server, kill), rewind_test:dead(Server) end),
    %% Long enough for the janitor to find nothing left.
    timer:sleep(200),
    erlang:resume_process(Caller),
    until(fun() ->
        lists:member(process_info(Caller, current_function), [undefined, {current_function, {timer, sleep, 1}}])
    end),
    _ = [erlang:resume_process(Worker) || Worker <- Workers],
    ?assertMatch({[ok], []}, await(Caller)),
    await(Aliased).

receipt_that_skipped_a_tracked_call_goes_back_to_its_place_case() ->
    Server = log_server:start(),
    sys:suspend(Server),
    T = rewind:check(),
    gen_server:cast(Server, {run, fun(Log) -> receive first -> {noreply, Log} end end}),
    Caller = start(fun() -> catch rewind:transaction(fun() -> plain:call(Server, {put, undone}), throw(undo) end) end),
    until(fun() -> lists:keymember('$gen_call', 1, calls_waiting(Server)) end),
    [tell(Server, Message) || Message <- [first, second]],
    outside(fun() -> sys:resume(Server) end),
    until(fun() -> lists:member({info, second}, sys:get_state(Server)) end),
    rewind:rollback(T),
    await(Caller),
    ?assertEqual([{info, first}, {info, second}], log_server:read(Server)).
