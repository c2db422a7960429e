%% The application stops, starts and loses its processes under open checkpoints.
-module(rewind_app_faults).

-include("rewind_faults.hrl").

stop() ->
    outside(fun() -> application:stop(rewind) end).

stop_loses_open_checkpoints_and_runs_their_hooks_case() ->
    {Test, Server, Outsider} = {self(), log_server:start(), outsider()},
    T = rewind:check(),
    log_server:put(Server, undone),
    Outsider ! undone,
    rewind:on_rollback(fun() -> tell(Test, hook_ran) end),
    outside(fun() -> log_server:add(Server, stable) end),
    ok = stop(),
    expect(hook_ran),
    ?assertError({rewind, {rolled_back, lost}}, rewind:commit(T)),
    ?assertEqual({[stable], []}, {log_server:read(Server), received(Outsider)}).

next_check_starts_it_again_with_its_limits_case() ->
    ok = stop(),
    ?assertError(
        {rewind, {rolled_back, timeout}}, rewind:transaction(fun() -> receive never -> ok end end, #{timeout => 1})
    ).

stopping_under_load_loses_nothing_case() ->
    under_load(fun() -> stop() end).

killing_its_processes_under_load_loses_nothing_case() ->
    Turn = tally(),
    under_load(fun() ->
        Children = supervisor:which_children(rewind_sup),
        {_, Pid, _, _} = lists:nth(count(Turn) rem length(Children) + 1, Children),
        is_pid(Pid) andalso exit(Pid, kill)
    end).

%% Each client puts a number in two servers. The faults come between its transactions, and during the others'.
under_load(Fault) ->
    Servers = [log_server:start(), log_server:start()],
    Clients = [start(fun() -> client(Servers, Client, lists:seq(1, 100), Fault) end) || Client <- lists:seq(1, 4)],
    Committed = lists:sort(lists:flatmap(fun rewind_test:await/1, Clients)),
    ?assertNotEqual([], Committed),
    ?assertEqual([Committed, Committed], [lists:sort(log_server:read(Server)) || Server <- Servers]).

client(_, _, [], _) ->
    [];
client([A, B] = Servers, Client, [N | Ns], Fault) ->
    _ = N rem 10 =:= Client andalso Fault(),
    Put = fun() ->
        log_server:put(A, {Client, N}),
        rewind:on_commit(fun erlang:yield/0),
        log_server:put(B, {Client, N})
    end,
    %% Under an uninstrumented frame, so that the outcome is final.
    try plain:apply(fun() -> rewind:transaction(Put) end) of
        ok -> [{Client, N} | client(Servers, Client, Ns, Fault)]
    catch
        error:{rewind, {rolled_back, lost}} -> client(Servers, Client, Ns, Fault)
    end.

workers() -> [whereis(rewind_services:worker(N)) || N <- lists:seq(0, 7)].

%% What is sent to the alias of an outsider is held, and a worker sends it on.
workers_killed_in_the_middle_of_a_release_lose_nothing_case() ->
    {Test, Count} = {self(), 50000},
    Receiver = start(fun() ->
        tell(Test, {alias, effects_test:plain(erlang, alias, [])}),
        First = plain:recv(60000),
        [exit(Worker, kill) || Worker <- workers()],
        [First | [plain:recv(5000) || _ <- lists:seq(2, Count)]] =:= [{ok, N} || N <- lists:seq(1, Count)]
    end),
    Alias = expect(alias),
    rewind:transaction(
        fun() -> lists:foreach(fun(N) -> Alias ! N end, lists:seq(1, Count)) end, #{max_events => infinity}
    ),
    ?assert(await(Receiver)).

signal_of_a_killed_process_stays_behind_its_released_message_case() ->
    Test = self(),
    Sender = cell:start(),
    Watcher = start(fun() ->
        monitor(process, Sender),
        %% Until its first receive it is an outsider.
        none = effects_test:next(),
        tell(Test, {alias, alias()}),
        expect(go),
        [receive Message -> element(1, Message) end || _ <- [first, second]]
    end),
    Alias = expect(alias),
    Workers = workers(),
    [erlang:suspend_process(Worker) || Worker <- Workers],
    Owner = start(fun() ->
        T = rewind:check(),
        cell:run(Sender, fun(Log) -> Alias ! {last_words}, {ok, Log} end),
        tell(Test, committing),
        rewind:commit(T)
    end),
    expect(committing),
    until(fun() -> maps:get(checkpoints, rewind:stats()) =:= 0 end),
    outside(fun() -> exit(Sender, kill), dead(Sender) end),
    tell(Watcher, go),
    timer:sleep(20),
    [erlang:resume_process(Worker) || Worker <- Workers],
    ?assertEqual({ok, [last_words, 'DOWN']}, {await(Owner), await(Watcher)}).
