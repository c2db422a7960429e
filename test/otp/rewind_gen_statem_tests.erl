-module(rewind_gen_statem_tests).

-include("../support/rewind_test.hrl").

-define(HOUR, 3600000).

fails(Fun) -> ?assertThrow(undo, rewind:transaction(fun() -> Fun(), throw(undo) end)).

starter() ->
    Data = #{log => [], observer => self()},
    fun() -> process_flag(trap_exit, true), {ok, a, Data} end.

machine() -> machine(managed_events).

machine(Module) ->
    {ok, Machine} = gen_statem:start(Module, starter(), []),
    Machine.

%% The machine goes to the state, with these actions.
go(Machine, State, Actions) ->
    gen_statem:call(Machine, {run, fun({call, From}, _, Data) ->
        {next_state, State, Data, [{reply, From, ok} | Actions]}
    end}).

state(Machine) -> element(1, sys:get_state(Machine)).

log(Machine) ->
    lists:reverse([{Type, Content} || {Type, Content, _, _} <- maps:get(log, element(2, sys:get_state(Machine)))]).

status(Machine, Key) ->
    {status, _, _, [_, _, _, _, [_, {data, Engine} | _]]} = sys:get_status(Machine),
    proplists:get_value(Key, Engine).

%% An event that tells the caller of it, whether or not it is undone later.
signal(Tag) ->
    Test = self(),
    {run, fun(_, State, _) -> tell(Test, {Tag, State}), keep_state_and_data end}.

timeouts_that_were_cancelled_speculatively_still_fire_case() ->
    [
        begin
            Machine = machine(),
            Tally = tally(),
            Fire = {run, fun(_, _, Data) -> count(Tally), {next_state, c, Data} end},
            go(Machine, a, [{Type, 30, Fire}]),
            Checkpoint = rewind:check(),
            go(Machine, b, [{Type, cancel}]),
            Early = counted(Tally),
            timer:sleep(50),
            ?assertEqual({b, Early}, {state(Machine), counted(Tally)}),
            rewind:rollback(Checkpoint),
            until(fun() -> state(Machine) =:= c end),
            ?assertEqual(1, counted(Tally))
        end
     || Type <- [timeout, state_timeout, {timeout, name}]
    ].

timeout_that_was_started_speculatively_fires_and_is_undone_case() ->
    Machine = machine(managed_states),
    fails(fun() ->
        go(Machine, b, [{state_timeout, 1, signal(fired)}, {{timeout, name}, ?HOUR, never}]),
        ?assertEqual(b, expect(fired))
    end),
    ?assertEqual({a, {0, []}}, {state(Machine), status(Machine, "Time-outs")}).

stable_timeout_that_fired_while_speculative_fires_again_case() ->
    Machine = machine(),
    go(Machine, a, [{{timeout, name}, ?HOUR, signal(fired)}]),
    Signal = signal(fired),
    fails(fun() -> go(Machine, b, [{{timeout, name}, 0, Signal}]), ?assertEqual(b, expect(fired)) end),
    ?assertEqual({1, [{{timeout, name}, Signal}]}, status(Machine, "Time-outs")),
    Checkpoint = rewind:check(),
    Test = self(),
    %% The timer starts in a stable transition, and the checkpoint's event is already behind it.
    Arm = fun(_, _, _) -> tell(Test, arming), expect(go), {keep_state_and_data, {{timeout, name}, 1, Signal}} end,
    tell(Machine, {run, Arm}),
    expect(arming),
    gen_statem:cast(Machine, {run, fun(_, _, Data) -> {next_state, b, Data} end}),
    tell(Machine, go),
    ?assertEqual(b, expect(fired)),
    rewind:rollback(Checkpoint),
    ?assertEqual(a, expect(fired)).

wake_up_leaves_the_event_timeout_and_hibernation_alone_case() ->
    Machine = machine(),
    go(Machine, a, [hibernate, {timeout, ?HOUR, idle}]),
    sys:suspend(Machine),
    fails(fun() -> gen_statem:cast(Machine, withdrawn) end),
    sys:resume(Machine),
    ?assertEqual({[], {1, [{timeout, idle}]}}, {log(Machine), status(Machine, "Time-outs")}),
    until(fun() -> rewind_test:is_hibernating(Machine) end).

timer_message_that_a_rollback_has_moved_still_reaches_the_engine_case() ->
    {Test, Machine} = {self(), machine()},
    Fired = signal(fired),
    Checkpoint = rewind:check(),
    Selective = fun(_, _, _) ->
        tell(Test, waiting),
        expect(go),
        receive wanted -> tell(Test, taken) end,
        receive never -> keep_state_and_data end
    end,
    tell(Machine, {run, fun(_, _, _) ->
        tell(Test, arming),
        expect(go),
        {keep_state_and_data, {state_timeout, 1, Fired}}
    end}),
    expect(arming),
    gen_statem:cast(Machine, {run, Selective}),
    tell(Machine, go),
    expect(waiting),
    until(fun() -> lists:keymember(timeout, 1, rewind_test:mailbox(Machine)) end),
    [tell(Machine, Message) || Message <- [go, wanted]],
    expect(taken),
    rewind:rollback(Checkpoint),
    ?assertEqual(a, expect(fired)),
    ?assertEqual([{info, wanted}], log(Machine)).

deferred_replies_are_withdrawn_and_others_follow_case() ->
    {Test, Machine} = {self(), machine()},
    Defer = {run, fun({call, From}, _, Data) -> {next_state, b, Data#{from => From}} end},
    Client = start(fun() -> Reply = gen_statem:call(Machine, Defer), tell(Test, {saw, Reply}), Reply end),
    until(fun() -> state(Machine) =:= b end),
    Answer = fun(Reply) ->
        gen_statem:cast(Machine, {run, fun(_, _, #{from := From}) -> Reply(From), keep_state_and_data end}),
        expect(saw)
    end,
    fails(fun() -> ?assertEqual(1, Answer(fun(From) -> gen_statem:reply(From, 1) end)) end),
    fails(fun() -> ?assertEqual(2, Answer(fun(From) -> gen_statem:reply({reply, From, 2}) end)) end),
    rewind:transaction(fun() -> Answer(fun(From) -> gen_statem:reply([{reply, From, 3}]) end) end),
    ?assertEqual(3, await(Client)).

bystander_gets_one_reply_from_the_restored_state_case() ->
    Machine = machine(),
    Ask = {run, fun({call, From}, State, _) -> {keep_state_and_data, {reply, From, State}} end},
    Checkpoint = rewind:check(),
    go(Machine, b, []),
    Bystander = start(fun() ->
        plain:eval("Reply = plain:call(M, Ask), {Reply, plain:recv(20)}.", [{'Ask', Ask}, {'M', Machine}])
    end),
    blocked(Bystander),
    b = state(Machine),
    rewind:rollback(Checkpoint),
    ?assertEqual({a, timeout}, await(Bystander)).

call_through_uninstrumented_code_is_tracked_case() ->
    Machine = machine(managed_states),
    fails(fun() ->
        ok = plain:call(Machine, {run, fun({call, From}, _, Data) -> {next_state, b, Data, {reply, From, ok}} end})
    end),
    ?assertEqual(a, state(Machine)).

supervisor_never_notices_a_crash_that_is_undone_case() ->
    Supervisor = plain:supervise({gen_statem, start_link, [managed_states, starter(), []]}),
    Machine = plain:child(Supervisor),
    Crash = {run, fun(_, _, _) -> exit(boom) end},
    fails(fun() ->
        ?assertExit({boom, {gen_statem, call, [Machine, Crash, infinity]}}, gen_statem:call(Machine, Crash))
    end),
    fails(fun() -> ok = gen_statem:stop(Machine) end),
    ?assertEqual({Machine, a, []}, {plain:child(Supervisor), state(Machine), rewind_test:mailbox()}).

callback_mode() -> state_functions.

state_without_a_function_crashes_speculatively_case() ->
    Machine = machine(),
    Crash = fun() ->
        go(Machine, missing, [{change_callback_module, ?MODULE}]),
        ?assertExit({{undef, _}, _}, go(Machine, a, []))
    end,
    fails(Crash),
    ?assertEqual(a, state(Machine)),
    Monitor = monitor(process, Machine),
    rewind:transaction(Crash),
    ?assertMatch({undef, _}, receive {'DOWN', Monitor, _, _, Reason} -> Reason end).

shutdown_gives_terminate_the_stable_state_case() ->
    Supervisor = plain:supervise({gen_statem, start_link, [managed_events, starter(), []]}),
    Machine = plain:child(Supervisor),
    go(Machine, b, []),
    ?assertError({rewind, {rolled_back, lost}}, rewind:transaction(fun() ->
        go(Machine, c, [{push_callback_module, managed_states}]),
        outside(fun() -> supervisor:terminate_child(Supervisor, child) end),
        timer:sleep(infinity)
    end)),
    ?assertEqual({shutdown, b, []}, expect(terminated)).

code_change_gets_the_stable_state_case() ->
    [
        begin
            Machine = machine(),
            Upgrade = fun() ->
                sys:suspend(Machine),
                ok = sys:change_code(Machine, managed_events, old, new),
                sys:resume(Machine)
            end,
            go(Machine, b, [{state_timeout, ?HOUR, stable}]),
            Upgrade(),
            ?assertError({rewind, {rolled_back, lost}}, rewind:transaction(fun() ->
                go(Machine, c, [{{timeout, name}, ?HOUR, speculative} | Actions]),
                outside(Upgrade),
                timer:sleep(infinity)
            end)),
            ?assertMatch({b, #{log := [{upgraded, new}, {upgraded, new}]}}, sys:get_state(Machine)),
            ?assertEqual(
                {{1, [{state_timeout, stable}]}, [managed_events]},
                {status(Machine, "Time-outs"), status(Machine, "Modules")}
            )
        end
     || Actions <- [[], [{push_callback_module, managed_states}]]
    ].

replaced_state_is_what_a_rollback_goes_back_to_case() ->
    Machine = machine(managed_states),
    sys:replace_state(Machine, fun({a, Data}) -> {c, Data} end),
    fails(fun() -> go(Machine, b, []) end),
    ?assertEqual(c, state(Machine)).

machine_started_in_a_checkpoint_goes_with_it_case() ->
    Data = #{log => [], observer => self()},
    Start = fun() ->
        Ref = make_ref(),
        Actions = [{reply, {self(), Ref}, started}, {next_event, internal, first}],
        {ok, _} = gen_statem:start({local, machine}, managed_states, fun() -> {ok, a, Data, Actions} end, []),
        receive {Ref, started} -> go(machine, b, []) end
    end,
    fails(Start),
    ?assertEqual({undefined, []}, {whereis(machine), rewind_test:mailbox()}),
    rewind:transaction(Start),
    ?assertEqual([{enter, a}, {internal, first}, {enter, a}], log(machine)).

transaction_in_a_state_enter_call_keeps_the_queue_case() ->
    Server = log_server:start(),
    Enter = fun(_, State, _) ->
        fails(fun() -> log_server:put(Server, undone) end),
        rewind:transaction(fun() -> log_server:put(Server, State) end),
        keep_state_and_data
    end,
    {ok, Machine} = gen_statem:start(managed_states, fun() -> {ok, a, #{log => [], on_enter => Enter}} end, []),
    go(Machine, b, [{next_event, internal, one}, {state_timeout, 0, three}, {next_event, cast, two}]),
    ?assertEqual(
        {[{internal, one}, {cast, two}, {state_timeout, three}], [a, b]}, {log(Machine), log_server:read(Server)}
    ).

callback_must_close_its_checkpoints_case() ->
    Open = {run, fun(_, _, _) -> rewind:check(), keep_state_and_data end},
    ?assertExit({{{rewind, left_open}, _}, _}, gen_statem:call(machine(), Open)).

change_to_an_uninstrumented_module_waits_until_it_is_stable_case() ->
    Machine = machine(),
    Change = fun() -> go(Machine, b, [{change_callback_module, plain_states}]) end,
    fails(Change),
    ?assertEqual({[], [managed_events]}, {log(Machine), status(Machine, "Modules")}),
    rewind:transaction(Change),
    Idle = machine(),
    go(Idle, b, [{change_callback_module, plain_states}]),
    [
        begin
            b = state(Outsider),
            fails(fun() -> gen_statem:cast(Outsider, undone) end),
            ?assertError(
                {rewind, {irreversible, _}},
                rewind:transaction(fun() -> go(Outsider, c, []) end, #{irreversible => error})
            ),
            ?assertEqual([{enter, a}], log(Outsider))
        end
     || Outsider <- [Machine, Idle]
    ].

many_transactions_leave_exactly_what_was_committed_case() ->
    Machines = [machine(Module) || Module <- [managed_states, managed_events]],
    %% State `b' postpones everything until its timeout.
    Reopen = {run, fun(_, _, Data) -> {next_state, a, Data} end},
    Add = fun(Amount) ->
        {run, fun
            (_, b, _) ->
                {keep_state_and_data, postpone};
            ({call, From}, a, Data) ->
                Added = maps:update_with(sum, fun(Sum) -> Sum + Amount end, Amount, Data),
                case Amount rem 5 of
                    0 -> {next_state, b, Added, [{reply, From, ok}, {state_timeout, 1, Reopen}]};
                    _ -> {keep_state, Added, {reply, From, ok}}
                end
        end}
    end,
    Attempt = fun(Amount) ->
        Work = fun() ->
            [gen_statem:call(Machine, Add(Amount)) || Machine <- Machines],
            Amount rem 7 =/= 0 orelse throw(undo),
            Amount
        end,
        try rewind:transaction(Work) catch throw:undo -> 0 end
    end,
    Clients = [
        start(fun() -> lists:sum([Attempt(Client * 100 + N) || N <- lists:seq(1, 40)]) end)
     || Client <- lists:seq(1, 8)
    ],
    Total = lists:sum([await(Client) || Client <- Clients]),
    ?assertEqual([Total, Total], [maps:get(sum, element(2, sys:get_state(Machine))) || Machine <- Machines]).
