%% Kills of workers, and of supervisors that a transaction has started.
-module(rewind_kill_tests).

-import(log_server, [read/1]).

-include("../support/rewind_test.hrl").

%% A transaction that has written to the server, and ends as it is told.
neighbour(Server) ->
    Test = self(),
    Body = fun() ->
        log_server:put(Server, neighbour),
        tell(Test, opened),
        expect(close) =:= commit orelse throw(undo)
    end,
    Pid = start(fun() -> catch rewind:transaction(Body) end),
    expect(opened),
    Pid.

idle() -> receive never -> ok end.

%% Returns once a new worker has written to the server.
worker(Server) ->
    Parent = self(),
    Worker = spawn(fun() -> log_server:put(Server, worker), Parent ! written, idle() end),
    receive written -> Worker end.

kill(Pid) ->
    exit(Pid, kill),
    dead(Pid),
    killed.

%% Runs a transaction while a neighbour's is open, and then has that commit, or fail. Gives the log.
beside_neighbour(Fate, Fun) ->
    {Test, Server} = {self(), log_server:start()},
    Neighbour = neighbour(Server),
    Owner = start(fun() -> rewind:transaction(fun() -> Fun(Server), tell(Test, {ran, self()}), done end) end),
    Owner = expect(ran),
    tell(Neighbour, {close, Fate}),
    ?assertEqual({Fate =:= commit orelse undo, done}, {await(Neighbour), await(Owner)}),
    read(Server).

both_ways(Fun) ->
    ?assertEqual([neighbour, worker], beside_neighbour(commit, Fun)),
    ?assertEqual([worker], beside_neighbour(fail, Fun)).

killed_worker_spares_a_neighbour_and_is_spawned_again_if_that_fails_case() ->
    both_ways(fun(Server) -> kill(worker(Server)) end).

so_does_one_that_gets_another_fatal_signal_case() ->
    both_ways(fun(Server) -> Worker = worker(Server), exit(Worker, shutdown), dead(Worker) end).

so_does_one_that_an_outsider_kills_case() ->
    both_ways(fun(Server) ->
        Worker = worker(Server),
        plain:eval("exit(Pid, kill).", [{'Pid', Worker}]),
        dead(Worker)
    end).

so_does_one_whose_parent_is_killed_too_case() ->
    both_ways(fun(Server) ->
        Owner = self(),
        Parent = spawn(fun() -> Owner ! {worker, worker(Server)}, idle() end),
        receive {worker, Worker} -> kill(Parent), kill(Worker) end
    end).

undone_kill_brings_a_new_worker_though_the_old_one_saw_nothing_case() ->
    Fun = fun(Server) ->
        Worker = spawn(fun() -> receive {ping, From} -> From ! pong end end),
        case read(Server) of
            [neighbour] -> kill(Worker);
            [] -> Worker ! {ping, self()}, receive pong -> log_server:put(Server, answered) end
        end
    end,
    ?assertEqual([neighbour], beside_neighbour(commit, Fun)),
    ?assertEqual([answered], beside_neighbour(fail, Fun)).

nested_transaction_of_a_neighbour_is_spared_case() ->
    {Test, Server} = {self(), log_server:start()},
    Owner = start(fun() ->
        rewind:transaction(fun() ->
            log_server:put(Server, owner),
            tell(Test, begun),
            expect(go),
            kill(worker(Server)),
            tell(Test, killed)
        end)
    end),
    expect(begun),
    Inner = fun() -> log_server:put(Server, neighbour), tell(Owner, go), expect(close) end,
    Neighbour = start(fun() -> rewind:transaction(fun() -> read(Server), rewind:transaction(Inner) end) end),
    expect(killed),
    tell(Neighbour, close),
    ?assertEqual({close, ok}, {await(Neighbour), await(Owner)}),
    ?assertEqual([owner, neighbour, worker], read(Server)).

failing_transaction_undoes_the_write_of_the_worker_that_it_killed_case() ->
    Server = log_server:start(),
    Neighbour = neighbour(Server),
    Test = self(),
    Owner = start(fun() ->
        catch rewind:transaction(fun() -> kill(worker(Server)), tell(Test, killed), throw(undo) end)
    end),
    expect(killed),
    tell(Neighbour, {close, commit}),
    ?assertEqual({true, undo, [neighbour]}, {await(Neighbour), await(Owner), read(Server)}).

rollback_of_a_nested_kill_does_not_repeat_the_spawn_case() ->
    Runs = tally(),
    rewind:transaction(fun() ->
        count(Runs),
        Worker = spawn(fun idle/0),
        ?assertThrow(undo, rewind:transaction(fun() -> kill(Worker), throw(undo) end))
    end),
    ?assertEqual(1, counted(Runs)).

killer_that_has_heard_from_its_victims_open_transaction_is_told_case() ->
    Body = fun() ->
        Parent = self(),
        Worker = spawn(fun() -> rewind:transaction(fun() -> Parent ! inside, idle() end) end),
        receive inside -> kill(Worker) end
    end,
    ?assertError({rewind, {rolled_back, lost}}, outside(fun() -> rewind:transaction(Body) end)).

kill_of_a_stable_spawn_waits_for_what_the_killer_has_heard_case() ->
    [
        begin
            {Test, Server} = {self(), log_server:start()},
            Neighbour = neighbour(Server),
            Killer = start(fun() -> Worker = worker(Server), tell(Test, {heard, self()}), kill(Worker) end),
            Killer = expect(heard),
            blocked(Killer),
            tell(Neighbour, {close, Fate}),
            ?assertEqual({Outcome, killed, Log}, {await(Neighbour), await(Killer), read(Server)}),
            _ = Fate =:= fail andalso expect(heard)
        end
     || {Fate, Outcome, Log} <- [{commit, true, [neighbour, worker]}, {fail, undo, [worker]}]
    ].

kill_goes_ahead_if_the_checkpoint_stays_open_case() ->
    {Test, Server} = {self(), log_server:start()},
    Neighbour = neighbour(Server),
    start(fun() -> Worker = worker(Server), tell(Test, {worker, Worker}), exit(Worker, kill) end),
    dead(expect(worker)),
    tell(Neighbour, {close, commit}),
    ?assertMatch({'EXIT', {{rewind, {rolled_back, lost}}, _}}, await(Neighbour)).

%% The callback of a supervisor with one child.
init(Start) -> {ok, {#{}, [#{id => child, start => Start}]}}.

%% Starts a tree of two levels, has its leaf write to the server, and ends it.
use_tree(Server, End) ->
    Leaf = {log_server, start_link, [{local, leaf}]},
    {ok, Root} = supervisor:start_link(?MODULE, {supervisor, start_link, [?MODULE, Leaf]}),
    unlink(Root),
    Pid = whereis(leaf),
    ok = log_server:run(leaf, fun(_, Log) -> {reply, log_server:put(Server, worker), Log} end),
    End(Root),
    lists:foreach(fun rewind_test:dead/1, [Root, Pid]).

supervisor_is_stopped_in_the_transaction_that_started_it_case() ->
    both_ways(fun(Server) -> use_tree(Server, fun(Root) -> gen_server:stop(Root) end) end).

supervisor_is_killed_in_the_transaction_that_started_it_case() ->
    both_ways(fun(Server) -> use_tree(Server, fun kill/1) end).

rollback_undoes_the_writes_of_a_stopped_supervisors_child_case() ->
    Server = log_server:start(),
    ?assertThrow(undo, rewind:transaction(fun() ->
        use_tree(Server, fun(Root) -> gen_server:stop(Root) end),
        throw(undo)
    end)),
    ?assertEqual({[], undefined}, {read(Server), whereis(leaf)}).
