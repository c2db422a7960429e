%% Links and monitors, and processes that end while speculative.
-module(rewind_signals_tests).

-include("../support/rewind_test.hrl").

crash(Cell) -> Cell ! {run, self(), none, fun(_) -> exit(oops) end}.

monitor_fires_at_once_again_after_a_rollback_and_only_once_for_real_case() ->
    Cell = cell:start(),
    Monitor = monitor(process, Cell),
    [
        begin
            T = rewind:check(),
            crash(Cell),
            receive {'DOWN', Monitor, process, Cell, Reason} -> ?assertEqual(oops, Reason) end,
            ?assert(outside(fun() -> is_process_alive(Cell) end)),
            rewind:Close(T)
        end
     || Close <- [rollback, rollback, commit]
    ],
    dead(Cell),
    ?assertEqual(none, receive Any -> Any after 0 -> none end).

monitor_on_a_process_that_has_ended_gives_noproc_case() ->
    Cell = cell:start(),
    T = rewind:check(),
    First = monitor(process, Cell),
    crash(Cell),
    receive {'DOWN', First, _, _, oops} -> ok end,
    Second = monitor(process, Cell),
    receive {'DOWN', Second, _, _, Reason} -> ?assertEqual(noproc, Reason) end,
    rewind:rollback(T),
    ?assertEqual({[], {monitors, []}}, {cell:read(Cell), process_info(self(), monitors)}).

spawn_monitor_worker_delivers_its_result_inside_a_transaction_case() ->
    Cell = cell:start(),
    Work = fun() ->
        {_, Monitor} = spawn_monitor(fun() -> cell:put(Cell, worked), exit({result, 7}) end),
        receive {'DOWN', Monitor, _, _, {result, N}} -> N end
    end,
    ?assertThrow(7, rewind:transaction(fun() -> throw(Work()) end)),
    ?assertEqual(7, rewind:transaction(Work)),
    ?assertEqual({[worked], none}, {cell:read(Cell), receive Any -> Any after 10 -> none end}).

trapped_exit_arrives_at_once_and_the_link_is_back_after_a_rollback_case() ->
    process_flag(trap_exit, true),
    Cell = spawn_link(cell, loop, [[]]),
    [
        begin
            ?assertEqual({links, [Cell]}, process_info(self(), links)),
            T = rewind:check(),
            crash(Cell),
            receive {'EXIT', Cell, Reason} -> ?assertEqual(oops, Reason) end,
            rewind:Close(T)
        end
     || Close <- [rollback, commit]
    ],
    dead(Cell),
    ?assertEqual(none, receive Any -> Any after 0 -> none end).

untrapped_exit_ends_the_linked_process_and_a_rollback_brings_both_back_case() ->
    {First, Second} = {cell:start(), cell:start()},
    cell:run(Second, fun(_) -> {link(First), [kept]} end),
    Crash = fun() ->
        Monitor = monitor(process, Second),
        crash(First),
        receive {'DOWN', Monitor, _, _, Reason} -> Reason end
    end,
    ?assertThrow(oops, rewind:transaction(fun() -> throw(Crash()) end)),
    ?assertEqual({[], [kept]}, {cell:read(First), cell:read(Second)}),
    Watcher = start(fun() -> dead(Second) end),
    blocked(Watcher),
    ?assertEqual({oops, oops}, {rewind:transaction(Crash), await(Watcher)}).

links_and_monitors_made_or_removed_speculatively_are_undone_case() ->
    [Old, New] = [cell:start() || _ <- [1, 2]],
    link(Old),
    Monitor = monitor(process, Old),
    T = rewind:check(),
    unlink(Old),
    link(New),
    ?assert(demonitor(Monitor, [flush, info])),
    ?assertNot(demonitor(Monitor, [info])),
    monitor(process, New),
    rewind:rollback(T),
    ?assertEqual([{links, [Old]}, {monitors, [{process, Old}]}], process_info(self(), [links, monitors])),
    unlink(Old),
    exit(Old, kill),
    receive {'DOWN', Monitor, _, _, killed} -> ok end.

monitor_removed_speculatively_acts_as_removed_and_is_removed_at_the_commit_case() ->
    [
        begin
            Outsider = outsider(),
            Monitor = monitor(process, Outsider),
            T = rewind:check(),
            demonitor(Monitor),
            outside(fun() -> exit(Outsider, kill), dead(Outsider) end),
            until(fun() -> rewind_test:mailbox() =/= [] end),
            ?assertEqual(none, receive Early -> Early after 0 -> none end),
            rewind:Close(T),
            ?assertEqual(Expected, receive {'DOWN', Monitor, _, _, Reason} -> Reason after 0 -> none end)
        end
     || {Close, Expected} <- [{rollback, killed}, {commit, none}]
    ].

process_started_with_an_acknowledgement_is_undone_case() ->
    Cell = cell:start(),
    Init = fun() -> cell:put(Cell, started), proc_lib:init_ack({ok, self()}), cell:loop([]) end,
    Start = fun() -> {ok, Pid} = proc_lib:start_link(erlang, apply, [Init, []]), cell:put(Pid, a), Pid end,
    Undone = try rewind:transaction(fun() -> throw(Start()) end) catch throw:Thrown -> Thrown end,
    ?assertEqual({false, []}, {is_process_alive(Undone), cell:read(Cell)}),
    ?assertEqual({[a], [started]}, {cell:read(rewind:transaction(Start)), cell:read(Cell)}).

many_undone_monitors_and_links_leave_only_the_other_messages_case() ->
    process_flag(trap_exit, true),
    Kept = [{'EXIT', self(), earlier}, {'DOWN', make_ref(), process, self(), earlier}],
    [tell(self(), Message) || Message <- Kept],
    T = rewind:check(),
    Kept = [receive Message -> Message end || _ <- Kept],
    [spawn_opt(fun() -> ok end, [link, monitor]) || _ <- lists:seq(1, 3000)],
    [receive _ -> ok end || _ <- lists:seq(1, 4000)],
    rewind:rollback(T),
    ?assertEqual(Kept ++ [none], [receive Message -> Message after 0 -> none end || _ <- [1, 2, 3]]).

link_that_a_rollback_restores_shows_an_end_from_meanwhile_case() ->
    process_flag(trap_exit, true),
    Other = spawn_link(fun() -> receive stop -> ok end end),
    blocked(Other),
    rewind:transaction(fun() ->
        T = rewind:check(),
        unlink(Other),
        Stopper = start(fun() -> rewind:transaction(fun() -> Other ! stop, expect(commit) end) end),
        Where = fun() -> outside(fun() -> process_info(Other, current_function) end) end,
        until(fun() -> Where() =:= {current_function, {rewind_engine, sleep, 2}} end),
        rewind:rollback(T),
        receive {'EXIT', Other, normal} -> tell(Stopper, commit) end
    end).

link_has_the_reason_of_an_end_that_follows_an_undone_one_case() ->
    Test = self(),
    Watcher = start(fun() ->
        process_flag(trap_exit, true),
        Child = spawn_link(fun() -> receive {stop, Reason} -> exit(Reason) end end),
        tell(Test, {child, Child}),
        receive {'EXIT', Child, Why} -> tell(Test, {saw, Why}), Why end
    end),
    Child = expect(child),
    [blocked(Pid) || Pid <- [Watcher, Child]],
    Owner = start(fun() ->
        catch rewind:transaction(fun() -> Child ! {stop, undone}, expect(undo), throw(undo) end)
    end),
    ?assertEqual(undone, expect(saw)),
    blocked(Watcher),
    erlang:suspend_process(Watcher),
    tell(Child, {stop, real}),
    tell(Owner, undo),
    until(fun() ->
        lists:member(process_info(Child, current_function), [undefined, {current_function, {timer, sleep, 1}}])
    end),
    erlang:resume_process(Watcher),
    ?assertEqual(real, await(Watcher)).

down_message_that_a_rollback_passes_over_stays_intact_case() ->
    Reason = {reason, lists:seq(1, 20)},
    {Pid, Kept} = spawn_monitor(fun() -> expect(go), exit(Reason) end),
    T = rewind:check(),
    monitor(process, Pid),
    garbage_collect(),
    tell(Pid, go),
    dead(Pid),
    rewind:rollback(T),
    garbage_collect(),
    ?assertEqual(Reason, receive {'DOWN', Kept, _, _, Why} -> Why after 20000 -> lost end).
