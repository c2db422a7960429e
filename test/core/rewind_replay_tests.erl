%% A process that is taken back for another's failure finds nothing of the steps that it replays.
-module(rewind_replay_tests).

-include("../support/rewind_test.hrl").

-define(NAME, replay_name).
-define(ROUNDS, 20).

%% Runs `Steps' in a transaction that has seen a neighbour's state, fails the neighbour, and gives the
%% values of the first run and of the replay.
replayed(Steps) ->
    {Self, Server, Runs} = {self(), runner:start(), tally()},
    Neighbour = start(fun() ->
        catch rewind:transaction(fun() ->
            runner:run(Server, fun() -> ok end),
            tell(Self, engaged),
            expect(fail),
            throw(no)
        end)
    end),
    expect(engaged),
    Last = rewind:transaction(fun() ->
        ok = runner:run(Server, fun() -> ok end),
        Value = try Steps() catch Class:Reason -> {Class, Reason} end,
        _ = count(Runs) =:= 1 andalso begin tell(Self, {Runs, Value}), tell(Neighbour, fail) end,
        Value
    end),
    no = await(Neighbour),
    {expect(Runs), Last}.

rounds(Round) ->
    lists:foreach(fun(_) -> outside(Round) end, lists:seq(1, ?ROUNDS)).

named(Name) ->
    gen_server:start(Name, runner, fun() -> {ok, none} end, []).

restart_replayed(Name, Reference) ->
    rounds(fun() ->
        {ok, _} = named(Name),
        ?assertEqual({ok, ok}, replayed(fun() -> ok = gen_server:stop(Reference), element(1, named(Name)) end)),
        gen_server:stop(Reference)
    end).

a_stopped_server_has_its_name_back_case() ->
    restart_replayed({local, ?NAME}, ?NAME).

a_stopped_server_has_its_global_name_back_case() ->
    restart_replayed({global, ?NAME}, {global, ?NAME}).

a_stopped_server_has_its_via_name_back_case() ->
    restart_replayed({via, global, ?NAME}, {via, global, ?NAME}).

a_busy_spawn_has_given_up_its_name_and_table_case() ->
    rounds(fun() ->
        Self = self(),
        Claim = fun() -> catch {register(?NAME, self()), ets:new(?NAME, [named_table])} end,
        Steps = fun() ->
            spawn(fun() -> Self ! {claimed, Claim()}, expect(never) end),
            receive {claimed, Claimed} -> Claimed end
        end,
        ?assertEqual({{true, ?NAME}, {true, ?NAME}}, replayed(Steps)),
        Holder = whereis(?NAME),
        exit(Holder, kill),
        dead(Holder)
    end).

%% The helper makes its change, and is slow to take it back. `Look' has to find the same both times.
change_replayed(Setup, Change, Look) ->
    rounds(fun() ->
        Helper = runner:start(),
        Made = runner:run(Helper, Setup),
        Slowly = fun() -> Change(Made), rewind_history:add_effect(fun() -> timer:sleep(5) end, none) end,
        Once = tally(),
        {First, Second} = replayed(fun() ->
            Found = Look(Helper, Made),
            _ = count(Once) =:= 1 andalso runner:run(Helper, Slowly),
            Found
        end),
        ?assertEqual(First, Second),
        gen_server:stop(Helper)
    end).

a_table_is_as_it_was_case() ->
    change_replayed(
        fun() -> ets:new(table, []) end,
        fun(Table) -> ets:insert(Table, {key}) end,
        fun(_, Table) -> ets:tab2list(Table) end
    ).

a_name_is_free_again_case() ->
    change_replayed(fun() -> ?NAME end, fun(Name) -> register(Name, self()) end, fun(_, Name) -> whereis(Name) end).

a_link_is_gone_case() ->
    change_replayed(fun rewind_test:outsider/0, fun(Other) -> link(Other) end, fun(Helper, _) ->
        process_info(Helper, links)
    end).

a_server_that_replays_a_request_waits_too_case() ->
    rounds(fun() ->
        {ok, _} = named({local, ?NAME}),
        {Self, Server, Runs} = {self(), runner:start(), tally()},
        Restart = fun() -> catch {gen_server:stop(?NAME), element(1, named({local, ?NAME}))} end,
        Checkpoint = rewind:check(),
        ok = runner:run(Server, fun() -> ok end),
        Client = start(fun() ->
            runner:run(Server, fun() -> Result = Restart(), tell(Self, {ran, count(Runs)}), Result end)
        end),
        1 = expect(ran),
        rewind:rollback(Checkpoint),
        ?assertEqual({ok, ok}, await(Client)),
        gen_server:stop(?NAME)
    end).

%% The neighbour's crash of the server follows from the caller's message, so the caller's rollback undoes it.
a_failure_on_an_undone_nested_transaction_is_run_again_case() ->
    {Self, Server, Runs} = {self(), runner:start(), tally()},
    Crash = fun() ->
        catch runner:run(Server, fun() -> exit(boom) end),
        tell(Self, crashed),
        receive never -> ok end
    end,
    Neighbour = start(fun() ->
        rewind:transaction(fun() -> tell(Self, open), receive 1 -> rewind:transaction(Crash); _ -> spared end end)
    end),
    expect(open),
    Call = fun() ->
        Run = Neighbour ! count(Runs),
        _ = Run =:= 1 andalso expect(crashed),
        runner:run(Server, fun() -> Run end)
    end,
    ?assertEqual(2, rewind:transaction(Call)),
    ?assertEqual(spared, await(Neighbour)).

demonitor_tells_of_a_speculative_end_case() ->
    [
        rewind:transaction(fun() ->
            {Pid, Monitor} = spawn_monitor(fun() -> ok end),
            outside(fun() ->
                until(fun() ->
                    process_info(Pid, current_function) =:= {current_function, {rewind_engine, sleep, 2}}
                end)
            end),
            ?assertNot(demonitor(Monitor, [info | Flush])),
            ?assertEqual(Flush =:= [], receive {'DOWN', Monitor, _, _, normal} -> true after 0 -> false end)
        end)
     || Flush <- [[flush], []]
    ].
