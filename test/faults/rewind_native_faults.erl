%% The native library under what the emulator may do to it: callers that die in mid-call, and threads that share terms.
-module(rewind_native_faults).

-include("rewind_faults.hrl").

%% A kill may come too late to land inside the call, so each of these makes several tries. All must hold.
commit_is_carried_out_though_its_caller_is_killed_in_it_case() ->
    lists:foreach(fun(_) -> kill_in_commit(lists:seq(1, 10000)) end, lists:seq(1, 5)).

kill_in_commit(Numbers) ->
    Test = self(),
    Receiver = start(fun() ->
        exit(expect(first), kill),
        [expect(number) || _ <- Numbers]
    end),
    Owner = spawn(fun() ->
        rewind:transaction(fun() ->
            Receiver ! {first, self()},
            _ = [Receiver ! {number, Number} || Number <- Numbers],
            rewind:on_commit(fun() -> tell(Test, hook_ran) end)
        end)
    end),
    _ = dead(Owner),
    ?assert(await(Receiver) =:= Numbers),
    expect(hook_ran).

rollback_is_carried_out_though_its_caller_is_killed_in_it_case() ->
    lists:foreach(fun(_) -> kill_in_rollback() end, lists:seq(1, 10)).

kill_in_rollback() ->
    {Test, Outsider} = {self(), outsider()},
    Writer = spawn(fun() ->
        tell(Test, {table, ets:new(?MODULE, [named_table])}),
        receive {write, From} -> ets:insert(?MODULE, {undone}), From ! written end,
        receive never -> ok end
    end),
    Table = expect(table),
    Owner = spawn(fun() ->
        T = rewind:check(),
        Writer ! {write, self()},
        receive written -> ok end,
        rewind:on_rollback(fun() -> tell(Test, hook_ran) end),
        _ = [Outsider ! Number || Number <- lists:seq(1, 10000)],
        tell(Test, ready),
        expect(go),
        rewind:rollback(T)
    end),
    expect(ready),
    tell(Owner, go),
    kill_on_dirty_scheduler(Owner),
    expect(hook_ran),
    until(fun() -> ets:tab2list(Table) =:= [] end),
    ?assertEqual([], received(Outsider)),
    exit(Writer, kill),
    dead(Writer).

kill_on_dirty_scheduler(Pid) ->
    case process_info(Pid, [status, current_function]) of
        [{_, running}, {_, {rewind_nif, run_dirty, _}}] -> exit(Pid, kill);
        undefined -> true;
        _ -> kill_on_dirty_scheduler(Pid)
    end.

recorded(Fun) ->
    File = filename:join(os:getenv("TMPDIR", "/tmp"), "rewind_native_faults_" ++ os:getpid() ++ ".rewind"),
    try rewind:transaction(Fun, #{record => File}) after file:delete(File) end.

%% To show a binary that starts within a byte, the emulator makes an aligned copy, and hangs it on the environment.
recording_adds_nothing_to_the_environment_of_a_held_message_case() ->
    {Outsider, Size, Count} = {outsider(), 4 bsl 20, 16},
    <<_:1, Unaligned:Size/binary, _:7>> = binary:copy(<<1>>, Size + 1),
    Growth = recorded(fun() ->
        Before = allocated(),
        _ = [Outsider ! Unaligned || _ <- lists:seq(1, Count)],
        allocated() - Before
    end),
    ?assert(Growth < Size * Count div 2),
    ?assert(received(Outsider) =:= lists:duplicate(Count, Unaligned)).

allocated() ->
    erlang:memory(system) - erlang:memory(binary).
