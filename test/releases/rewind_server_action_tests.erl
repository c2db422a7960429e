%% The timer actions that gen_server has since OTP 28.
-module(rewind_server_action_tests).

-import(effects_test, [undone/1]).
-import(log_server, [run/2, read/1]).

-include("../support/rewind_test.hrl").

-if(?OTP_RELEASE >= 28).

-define(NEVER, 600000).

%% Each gives an action that sends `tick' after so many milliseconds.
timers() ->
    [
        fun(Time) -> {timeout, Time, tick} end,
        fun(Time) -> {hibernate, Time, tick} end,
        fun(Time) -> {timeout, Time, tick, []} end,
        fun(Time) -> {hibernate, erlang:monotonic_time(millisecond) + Time, tick, {abs, true}} end,
        fun(Time) -> {timeout, Time, tick, [{abs, true}, {abs, false}]} end
    ].

arm(Server, Action) -> run(Server, fun(_, _) -> {reply, ok, [], Action} end).

%% A system message leaves the timer alone.
ticked(Server) -> until(fun() -> sys:get_state(Server) =:= [{info, tick}] end).

each(Test) -> [Test(log_server:start(), Timer) || Timer <- timers()].

timer_that_a_transaction_sets_fires_once_case() ->
    each(fun(Server, Timer) ->
        rewind:transaction(fun() -> arm(Server, Timer(10)) end),
        ticked(Server),
        ?assertEqual([{info, tick}], read(Server))
    end).

timer_comes_back_with_a_rollback_case() ->
    each(fun(Server, Timer) ->
        arm(Server, Timer(20)),
        undone(fun() -> log_server:put(Server, cancels_it) end),
        ticked(Server)
    end).

timer_outlasts_the_wake_up_for_a_withdrawn_message_case() ->
    each(fun(Server, Timer) ->
        arm(Server, Timer(20)),
        sys:suspend(Server),
        undone(fun() -> log_server:add(Server, withdrawn) end),
        sys:resume(Server),
        ticked(Server)
    end).

firing_is_undone_with_the_step_that_set_the_timer_case() ->
    each(fun(Server, Timer) ->
        [
            begin
                undone(fun() -> arm(Server, Timer(Time)), ticked(Server) end),
                ?assertEqual([], read(Server))
            end
         || Time <- [0, 1]
        ]
    end).

timer_of_zero_goes_ahead_of_the_mailbox_case() ->
    Server = log_server:start(),
    Arm = fun(_, _) -> self() ! later, tell(self(), stable), {reply, ok, [], {timeout, 0, tick}} end,
    rewind:transaction(fun() -> run(Server, Arm) end),
    ?assertMatch([{info, tick}, _, _], read(Server)).

message_cancels_the_timer_and_a_rollback_restores_the_hibernation_case() ->
    [
        begin
            Server = log_server:start(),
            arm(Server, {hibernate, Time, tick}),
            undone(fun() -> log_server:put(Server, wakes_it) end),
            until(fun() -> rewind_test:is_hibernating(Server) andalso rewind_test:mailbox(Server) =:= [] end),
            ?assertEqual([], read(Server))
        end
     || Time <- [?NEVER, infinity]
    ].

%% The server ends speculatively with the engine's timer message in its mailbox, and then has to look through that.
message_of_the_engines_timer_never_reaches_a_callback_case() ->
    Server = log_server:start(),
    Arm = fun(_, _) -> {reply, ok, [], {timeout, 100, tick}} end,
    run(Server, Arm),
    sys:suspend(Server),
    T = rewind:check(),
    gen_server:cast(Server, {run, fun(Log) -> {stop, normal, Log} end}),
    until(fun() -> lists:keymember(timeout, 1, rewind_test:mailbox(Server)) end),
    outside(fun() -> sys:resume(Server) end),
    Reader = start(fun() -> plain:call(Server, read) end),
    blocked(Reader),
    blocked(Server),
    rewind:rollback(T),
    ?assertEqual([], await(Reader) -- [{info, tick}]),
    ?assertEqual([], read(Server) -- [{info, tick}]).

timer_of_a_speculative_start_fires_case() ->
    Enter = fun(Action) -> proc_lib:init_ack({ok, self()}), gen_server:enter_loop(log_server, [], [], Action) end,
    [
        ticked(rewind:transaction(fun() -> {ok, Server} = Start({timeout, Time, tick}), Server end))
     || Time <- [0, 10],
        Start <- [
            fun(Action) -> gen_server:start(log_server, fun() -> {ok, [], Action} end, []) end,
            fun(Action) -> proc_lib:start(erlang, apply, [Enter, [Action]]) end
        ]
    ].

unknown_action_ends_the_server_speculatively_and_without_a_reply_case() ->
    Server = log_server:start(),
    [
        ?assertExit({{bad_return_value, {reply, ok, [], Action}}, _}, rewind:transaction(Arm))
     || Action <- [teleport, {timeout, -1, tick}, {timeout, 1, tick, [{urgent, true}]}],
        Arm <- [fun() -> arm(Server, Action) end]
    ],
    ?assertEqual([], read(Server)).

-endif.
