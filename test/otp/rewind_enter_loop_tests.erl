-module(rewind_enter_loop_tests).

-include("../support/rewind_test.hrl").

fails(Fun) -> ?assertThrow(undo, rewind:transaction(fun() -> Fun(), throw(undo) end)).

%% For each behaviour: how to enter its loop with a log, and how to add to that and read it.
behaviours() ->
    Test = self(),
    Add = fun(Item) ->
        {run, fun({call, From}, _, #{log := Log} = Data) ->
            {keep_state, Data#{log := Log ++ [Item]}, {reply, From, ok}}
        end}
    end,
    [
        {
            fun(Log) -> put(observer, Test), gen_server:enter_loop(log_server, [], Log) end,
            fun log_server:put/2,
            fun sys:get_state/1
        },
        {
            fun(Log) ->
                gen_statem:enter_loop(
                    managed_events, [], a, #{log => Log, observer => Test}, [{state_timeout, 3600000, never}, hibernate]
                )
            end,
            fun(Machine, Item) -> gen_statem:call(Machine, Add(Item)) end,
            fun(Machine) -> maps:get(log, element(2, sys:get_state(Machine))) end
        }
    ].

acknowledge_and(Enter) ->
    proc_lib:init_ack(self()),
    Enter([]).

process_becomes_a_managed_behaviour_case() ->
    [
        begin
            Server = proc_lib:start(?MODULE, acknowledge_and, [Enter]),
            Put(Server, idle),
            fails(fun() -> Put(Server, undone) end),
            rewind:transaction(fun() -> Put(Server, kept) end),
            ?assertEqual([idle, kept], Read(Server))
        end
     || {Enter, Put, Read} <- behaviours()
    ].

process_started_in_a_checkpoint_serves_it_and_goes_with_it_case() ->
    [
        begin
            Start = fun() -> Server = Launch(Enter), Put(Server, item), Server end,
            ?assertEqual([item], Read(rewind:transaction(Start))),
            Checkpoint = rewind:check(),
            Undone = Start(),
            rewind:rollback(Checkpoint),
            ?assertEqual({false, []}, {is_process_alive(Undone), rewind_test:mailbox()})
        end
     || {Enter, Put, Read} <- behaviours(),
        Launch <- [
            fun(Loop) -> proc_lib:start(?MODULE, acknowledge_and, [Loop]) end,
            fun(Loop) ->
                {ok, Pid} = gen_server:start(log_server, fun() -> proc_lib:init_ack({ok, self()}), Loop([]) end, []),
                Pid
            end
        ]
    ].

rollback_takes_a_process_back_out_of_its_loop_case() ->
    [
        rewind_test:logged(fun() ->
            Server = proc_lib:spawn(fun() -> receive {begin_with, Log} -> Enter(Log) end end),
            blocked(Server),
            fails(fun() -> Server ! {begin_with, [undone]}, Put(Server, too) end),
            rewind:transaction(fun() -> Server ! {begin_with, [kept]}, Put(Server, too) end),
            ?assertEqual({[kept, too], []}, {Read(Server), rewind_test:mailbox()}),
            gen_server:stop(Server),
            expect(terminated)
        end)
     || {Enter, Put, Read} <- behaviours()
    ].

timers_of_an_undone_loop_are_cancelled_case() ->
    Test = self(),
    Arm = {run, fun({call, From}, _, _) -> {keep_state_and_data, [{reply, From, ok}, {state_timeout, 20, tick}]} end},
    Server = proc_lib:spawn(fun() ->
        receive
            go -> gen_statem:enter_loop(managed_events, [], a, #{log => []});
            look -> tell(Test, {found, plain:recv(50)})
        end
    end),
    blocked(Server),
    fails(fun() -> Server ! go, gen_statem:call(Server, Arm) end),
    Server ! look,
    ?assertEqual(timeout, expect(found)).

timeout_given_to_the_loop_survives_a_wake_up_case() ->
    Server = proc_lib:spawn(fun() -> receive go -> gen_server:enter_loop(log_server, [], [], 5) end end),
    blocked(Server),
    InLoop = fun() -> element(1, element(2, process_info(Server, current_function))) =:= gen_server end,
    rewind:transaction(fun() -> Server ! go, until(InLoop) end),
    %% A look starts the timeout again, so each has to leave it time to fire.
    until(fun() -> timer:sleep(50), sys:get_state(Server) =:= [{info, timeout}] end).

loop_of_an_uninstrumented_module_waits_until_it_is_stable_case() ->
    Test = self(),
    Server = proc_lib:spawn(fun() ->
        receive Log -> tell(Test, entering), gen_server:enter_loop(plain, [], Log) end
    end),
    blocked(Server),
    fails(fun() -> Server ! [undone], expect(entering) end),
    rewind:transaction(fun() -> Server ! [kept], expect(entering) end),
    ?assertEqual([kept], sys:get_state(Server)),
    ?assertEqual([kept, call], rewind:transaction(fun() -> gen_server:call(Server, call) end)).
