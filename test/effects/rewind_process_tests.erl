%% What a process keeps besides its variables: dictionary, flags, names, links and monitors.
-module(rewind_process_tests).

-import(effects_test, [undone/1, in/2, next/0, actions/1, plain/3]).

-include("../support/rewind_test.hrl").

dictionary_with_rand_state_and_logger_metadata_is_restored_case() ->
    Server = log_server:start(),
    [
        begin
            In(fun() -> put(kept, 1), put(erased, 2), rand:seed(exsss, 1), logger:set_process_metadata(#{a => 1}) end),
            Before = In(fun() -> lists:sort(get()) end),
            Change = fun() ->
                put(kept, changed),
                erase(erased),
                put(new, 3),
                logger:update_process_metadata(#{b => 2}),
                rand:uniform()
            end,
            First = undone(fun() -> In(Change) end),
            undone(fun() -> In(fun() -> erase() end) end),
            ?assertEqual(Before, In(fun() -> lists:sort(get()) end)),
            ?assertEqual(First, In(fun rand:uniform/0))
        end
     || In <- [fun(Fun) -> Fun() end, fun(Fun) -> in(Server, Fun) end]
    ].

uninstrumented_erase_kills_a_speculative_process_and_loses_its_checkpoints_case() ->
    rewind_test:logged(fun() ->
        [Erasing, Other] = [cell:start() || _ <- [1, 2]],
        Run = fun() ->
            cell:put(Other, undone),
            cell:run(Erasing, fun(_) -> plain(erlang, erase, []), {ok, [speculative]} end),
            receive never -> ok end
        end,
        ?assertError({rewind, {rolled_back, lost}}, rewind:transaction(Run)),
        ?assertEqual({false, []}, {is_process_alive(Erasing), cell:read(Other)}),
        until(fun() -> string:find(element(2, expect(logged)), "erased its dictionary") =/= nomatch end)
    end).

uninstrumented_erase_kills_an_owner_and_a_server_too_case() ->
    [Server, Cell] = [log_server:start(), cell:start()],
    Erase = fun() -> plain(erlang, erase, []), ok end,
    {_, Owner} = spawn_monitor(fun() -> rewind:transaction(fun() -> cell:put(Cell, undone), Erase() end) end),
    receive {'DOWN', Owner, _, _, Reason} -> ?assertEqual({killed, []}, {Reason, cell:read(Cell)}) end,
    _ = (catch undone(fun() -> log_server:put(Server, undone), in(Server, Erase) end)),
    dead(Server).

uninstrumented_erase_is_harmless_while_stable_case() ->
    Cell = cell:start(),
    [
        begin
            rewind:transaction(fun() -> cell:put(Cell, N) end),
            plain(erlang, erase, []),
            garbage_collect(),
            undone(fun() -> cell:put(Cell, undone) end)
        end
     || N <- [1, 2]
    ],
    ?assertEqual([1, 2], cell:read(Cell)).

flags_and_group_leader_are_restored_case() ->
    Server = log_server:start(),
    Keys = [trap_exit, priority, message_queue_data, min_heap_size, group_leader, last_calls],
    Before = process_info(Server, Keys),
    Leader = outsider(),
    Change = fun() ->
        [
            process_flag(Flag, Value)
         || {Flag, Value} <- [{trap_exit, true}, {priority, low}, {message_queue_data, off_heap}, {min_heap_size, 5000}]
        ],
        process_flag(self(), save_calls, 5),
        group_leader(Leader, self())
    end,
    During = undone(fun() -> in(Server, Change), process_info(Server, Keys) end),
    ?assertEqual({[], Before}, {During -- (During -- Before), process_info(Server, Keys)}).

exit_signal_that_only_an_undone_flag_trapped_takes_effect_case() ->
    [
        begin
            Linked = spawn(fun() -> exit(expect(leave)) end),
            {_, Monitor} = spawn_monitor(fun() ->
                link(Linked),
                undone(fun() ->
                    process_flag(trap_exit, true),
                    tell(Linked, {leave, Reason}),
                    receive {'EXIT', Linked, _} -> ok end
                end),
                exit({survived, next()})
            end),
            receive {'DOWN', Monitor, _, _, Ended} -> ?assertEqual(Expected, Ended) end
        end
     || {Reason, Expected} <- [{crash, crash}, {normal, {survived, none}}]
    ].

name_that_is_passed_on_comes_back_case() ->
    [First, Second] = [log_server:start() || _ <- [1, 2]],
    register(effects_name, First),
    Pass = fun() ->
        in(First, fun() -> unregister(effects_name), register(effects_other, self()) end),
        in(Second, fun() -> register(effects_name, self()) end)
    end,
    Names = fun() -> [whereis(Name) || Name <- [effects_name, effects_other]] end,
    [begin undone(Pass), ?assertEqual([First, undefined], Names()) end || _ <- lists:seq(1, 20)],
    rewind:transaction(Pass),
    ?assertEqual([Second, First], Names()).

name_comes_back_from_an_undone_spawn_case() ->
    register(effects_name, self()),
    undone(fun() -> unregister(effects_name), {ok, _} = log_server:start_link({local, effects_name}) end),
    ?assertEqual(self(), whereis(effects_name)).

name_that_a_stable_process_has_taken_is_logged_case() ->
    register(effects_name, self()),
    Thief = outsider(),
    rewind_test:logged(fun() ->
        undone(fun() -> unregister(effects_name), plain(erlang, register, [effects_name, Thief]) end),
        until(fun() ->
            string:find(element(2, expect(logged)), "could not restore the name effects_name") =/= nomatch
        end)
    end).

global_name_is_unregistered_case() ->
    ?assertEqual(
        {yes, undefined},
        {undone(fun() -> global:register_name(effects_global, self()) end), global:whereis_name(effects_global)}
    ).

spawn_request_is_a_spawn_case() ->
    Self = self(),
    Run = fun() ->
        Request = spawn_request(fun() -> Self ! hello end, [monitor, {reply_tag, spawned}]),
        [
            {spawned, Request, ok, Pid}, hello, {'DOWN', Request, process, Pid, normal}
        ] = [receive Any -> Any end || _ <- [1, 2, 3]],
        Other = spawn_request(node(), cell, loop, [[]]),
        receive {spawn_reply, Other, ok, Cell} -> Cell end
    end,
    ?assertEqual({false, none}, {is_process_alive(undone(Run)), next()}),
    ?assertEqual({[], none}, {cell:read(rewind:transaction(Run)), next()}),
    ?assertMatch({spawn_reply, _, error, badopt}, undone(fun() ->
        spawn_request(Run, [nonsense]),
        receive Any -> Any end
    end)).

undone_monitor_and_link_leave_no_message_of_a_real_death_case() ->
    process_flag(trap_exit, true),
    [
        begin
            Outsider = outsider(),
            undone(fun() ->
                link(Outsider),
                monitor(process, Outsider),
                plain(erlang, exit, [Outsider, kill]),
                until(fun() -> length(rewind_test:mailbox()) =:= 2 end),
                [receive _ -> ok end || _ <- lists:seq(1, Received)]
            end),
            ?assertEqual(none, next())
        end
     || Received <- [0, 2]
    ].

link_that_was_removed_speculatively_reports_a_death_meanwhile_case() ->
    process_flag(trap_exit, true),
    link(Outsider = outsider()),
    undone(fun() -> unlink(Outsider), plain(erlang, exit, [Outsider, kill]), dead(Outsider) end),
    ?assertEqual({'EXIT', Outsider, noproc}, receive Any -> Any after 20000 -> none end).

link_that_cannot_be_made_again_is_logged_case() ->
    link(Outsider = outsider()),
    rewind_test:logged(fun() ->
        undone(fun() -> unlink(Outsider), plain(erlang, exit, [Outsider, kill]), dead(Outsider) end),
        until(fun() -> string:find(element(2, expect(logged)), "could not restore its link") =/= nomatch end)
    end).

link_to_an_undone_spawn_is_never_made_again_case() ->
    {Self, Tracer} = {self(), outsider()},
    undone(fun() -> unlink(spawn_link(cell, loop, [[]])), erlang:trace(Self, true, [procs, {tracer, Tracer}]) end),
    erlang:trace(Self, false, [all]),
    Delivered = erlang:trace_delivered(Self),
    receive {trace_delivered, _, Delivered} -> ok end,
    ?assertEqual([], [Event || {trace, _, link, _} = Event <- received(Tracer)]).

down_message_that_was_flushed_speculatively_comes_back_case() ->
    Monitor = monitor(process, Outsider = outsider()),
    exit(Outsider, kill),
    until(fun() -> rewind_test:mailbox() =/= [] end),
    ?assertEqual(none, undone(fun() -> demonitor(Monitor, [flush]), next() end)),
    ?assertEqual({'DOWN', Monitor, process, Outsider, killed}, next()).
