%% What serializable transactions have read, and the waits that they cause.
-module(rewind_isolation_tests).

-include("../support/rewind_test.hrl").

-define(ROUNDS, 5).

read_in_a_nested_transaction_that_fails_is_protected_case() ->
    ?assertEqual([[], [overdrawn]], write_skew:run(servers())).

read_under_any_nest_of_failures_is_protected_case() ->
    [
        ?assertEqual({Nest, [[], [overdrawn]]}, {Nest, write_skew:run(servers(), Nest)})
     || Nest <- write_skew:nests(node())
    ].

write_between_two_failures_stays_behind_the_read_case() ->
    [
        ?assertEqual({Outer, [[], [overdrawn]]}, {Outer, write_skew:overtake(servers(), Outer, [fails])})
     || Outer <- [[fails], [fails, fails], [fails, commits], [fails, {worker, node()}]]
    ].

%% A round takes three checks, if nothing is run again.
crowd_that_begins_with_a_nested_failure_takes_turns_case() ->
    #{checks := Before} = rewind:stats(),
    crowd(50, fun(_) -> ok end),
    ?assert(maps:get(checks, rewind:stats()) - Before < 5 * 3 * 50 * ?ROUNDS).

%% Its first call is to a server of its own, so none of them queues.
crowd_that_meets_in_nested_failures_gets_through_case() ->
    crowd(30, fun log_server:read/1).

-spec crowd(pos_integer(), First :: fun((Own :: pid()) -> term())) -> ok.
crowd(Size, First) ->
    Servers = [log_server:start() | servers()],
    Add = fun(N) ->
        log_server:run(lists:nth(1 + N rem 3, Servers), fun(_, Log) -> {reply, ok, [1 + lists:sum(Log)]} end)
    end,
    Try = fun(N) -> write_skew:under([fails], fun() -> Add(N + 1 + N rem 2), Add(N) end), Add(N) end,
    Round = fun(Own, N) ->
        rewind:transaction(fun() -> First(Own), Try(N), Try(N) end, #{isolation => serializable})
    end,
    Client = fun(Own, Seed) -> fun() -> [Round(Own, Seed + N) || N <- lists:seq(1, ?ROUNDS)] end end,
    lists:foreach(fun rewind_test:await/1, [start(Client(log_server:start(), Seed)) || Seed <- lists:seq(1, Size)]),
    ?assertEqual(2 * Size * ?ROUNDS, lists:sum(lists:flatmap(fun log_server:read/1, Servers))).

-spec servers() -> [pid()].
servers() -> [log_server:start(), log_server:start()].

%% The teller waits for the owner's checkpoint, the owner for its worker, and the worker for the teller.
cycle_through_an_awaited_worker_is_broken_case() ->
    {Test, Account, Teller} = {self(), log_server:start(), log_server:start()},
    Before = maps:get(deadlocks, rewind:stats()),
    Once = tally(),
    Job = fun(Log) ->
        tell(Test, started),
        rewind:transaction(fun() -> log_server:put(Account, teller) end, #{isolation => serializable}),
        {noreply, Log}
    end,
    Pay = fun() ->
        log_server:put(Account, owner),
        count(Once) =:= 1 andalso begin tell(Test, touched), expect(go) end,
        Self = self(),
        Worker = spawn_link(fun() -> Self ! {self(), log_server:put(Teller, worker)} end),
        receive {Worker, Answer} -> Answer end
    end,
    Owner = start(fun() -> rewind:transaction(Pay) end),
    expect(touched),
    gen_server:cast(Teller, {run, Job}),
    expect(started),
    blocked(Teller),
    tell(Owner, go),
    ?assertEqual(ok, await(Owner)),
    ?assertEqual({[worker], [owner, teller]}, {log_server:read(Teller), lists:sort(log_server:read(Account))}),
    ?assert(maps:get(deadlocks, rewind:stats()) > Before).

cycle_through_an_outsider_is_logged_with_those_in_it_case() ->
    Own = log_server:start(),
    Library = plain:relay(),
    Cycle = fun() ->
        log_server:put(Own, undone),
        gen_server:call(Library, fun() -> plain:call(Own, read) end, infinity)
    end,
    application:set_env(rewind, stuck_after, 0),
    try
        rewind_test:logged(fun() ->
            Owner = start(fun() -> rewind:transaction(Cycle) end),
            Names = fun(Text) -> [Pid || Pid <- [Owner, Library], string:find(Text, pid_to_list(Pid)) =/= nomatch] end,
            ?assertMatch({warning, _, _}, until(fun() ->
                {_, Text, _} = Event = expect(logged),
                Names(Text) =:= [Owner, Library] andalso Event
            end)),
            exit(Owner, kill)
        end)
    after
        application:unset_env(rewind, stuck_after)
    end.
