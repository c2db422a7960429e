-module(rewind_hibernate_tests).

-include("../support/rewind_test.hrl").

fails(Fun) -> ?assertThrow(undo, rewind:transaction(fun() -> Fun(), throw(undo) end)).

%% A cell that hibernates after each message, and notes each time that it wakes.
sleeper(erlang) -> asleep(spawn(fun() -> sleep(erlang, []) end));
sleeper(proc_lib) -> asleep(proc_lib:spawn(fun() -> sleep(proc_lib, []) end)).

sleep(erlang, Log) -> erlang:hibernate(?MODULE, wake, [erlang, Log]);
sleep(proc_lib, Log) -> proc_lib:hibernate(?MODULE, wake, [proc_lib, Log]).

wake(Library, Log) ->
    put(wakes, wakes() + 1),
    receive
        {run, From, Ref, Fun} ->
            {Reply, Next} = Fun(Log),
            From ! {Ref, Reply},
            sleep(Library, Next);
        Other ->
            sleep(Library, Log ++ [Other])
    after 0 -> sleep(Library, Log ++ [spurious])
    end.

wakes() ->
    case get(wakes) of undefined -> 0; Wakes -> Wakes end.

asleep(Pid) ->
    Asleep = [{current_function, {erlang, hibernate, 3}}, {messages, []}, {status, waiting}],
    until(fun() -> process_info(Pid, [current_function, messages, status]) =:= Asleep end),
    Pid.

look(Cell) -> cell:run(Cell, fun(Log) -> {{Log, wakes()}, Log} end).

speculative_message_wakes_it_and_the_waking_is_undone_case() ->
    [
        begin
            Cell = sleeper(Library),
            fails(fun() -> cell:put(Cell, one), asleep(Cell), cell:put(Cell, two), asleep(Cell) end),
            asleep(Cell),
            rewind:transaction(fun() -> cell:put(Cell, kept), asleep(Cell) end),
            ?assertEqual({[kept], 2}, look(asleep(Cell)))
        end
     || Library <- [erlang, proc_lib]
    ].

stable_messages_of_an_undone_stretch_wake_it_again_in_order_case() ->
    Cell = sleeper(erlang),
    fails(fun() ->
        cell:put(Cell, undone),
        [begin tell(Cell, Message), asleep(Cell) end || Message <- [one, two]]
    end),
    ?assertEqual({[one, two], 3}, look(Cell)).

restore_point_from_before_the_hibernation_keeps_its_frames_case() ->
    Test = self(),
    Pid = spawn(fun() ->
        try
            receive sleep -> Test ! sleeping, sleep(erlang, []); stop -> throw(stopped) end
        catch
            throw:Thrown -> tell(Test, {caught, Thrown})
        end
    end),
    fails(fun() -> Pid ! sleep, receive sleeping -> asleep(Pid) end end),
    Pid ! stop,
    ?assertEqual(stopped, expect(caught)).

own_checkpoint_outlasts_a_hibernation_case() ->
    {Test, Cell} = {self(), cell:start()},
    Owner = spawn(fun() ->
        Checkpoint = rewind:check(),
        cell:put(Cell, undone),
        erlang:hibernate(?MODULE, give_up, [Checkpoint, Test])
    end),
    asleep(Owner) ! go,
    ?assertEqual([go], expect(mailbox)),
    ?assertEqual([], cell:read(Cell)).

give_up(Checkpoint, Test) ->
    rewind:rollback(Checkpoint),
    tell(Test, {mailbox, rewind_test:mailbox()}).

sleeper_spawned_in_a_checkpoint_goes_with_it_case() ->
    Checkpoint = rewind:check(),
    Cell = sleeper(proc_lib),
    cell:put(Cell, item),
    asleep(Cell),
    rewind:rollback(Checkpoint),
    ?assertNot(is_process_alive(Cell)).

speculative_exit_signal_ends_it_until_that_is_undone_case() ->
    {Cell, Linked} = {sleeper(erlang), cell:start()},
    cell:run(Cell, fun(Log) -> {link(Linked), Log} end),
    asleep(Cell),
    fails(fun() ->
        Monitor = monitor(process, Cell),
        Linked ! {run, self(), none, fun(_) -> exit(boom) end},
        ?assertEqual(boom, receive {'DOWN', Monitor, _, _, Reason} -> Reason end)
    end),
    ?assertEqual({[], 2}, look(Cell)).

hibernation_into_uninstrumented_code_waits_until_it_is_stable_case() ->
    Test = self(),
    Pid = spawn(fun() ->
        receive Tag -> tell(Test, took), erlang:hibernate(rewind_test, tell, [Test, {woke, Tag}]) end
    end),
    fails(fun() -> Pid ! undone, expect(took) end),
    rewind:transaction(fun() -> Pid ! kept, expect(took) end),
    asleep(Pid) ! wake,
    ?assertEqual(kept, expect(woke)).

bad_arguments_raise_as_usual_case() ->
    ?assertError(badarg, erlang:hibernate(?MODULE, wake, plain:apply(fun() -> no_list end))),
    ?assertError(function_clause, proc_lib:hibernate(?MODULE, plain:apply(fun() -> "wake" end), [])).
