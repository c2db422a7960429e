%% What serializable transactions have read, and the waits that they cause.
-module(rewind_isolation_tests).

-include("../support/rewind_test.hrl").

read_in_a_nested_transaction_that_fails_is_protected_case() ->
    ?assertEqual([[], [overdrawn]], write_skew:run(servers())).

read_under_any_nest_of_failures_is_protected_case() ->
    [?assertEqual({Nest, [[], [overdrawn]]}, {Nest, write_skew:run(servers(), Nest)}) || Nest <- write_skew:nests(node())].

write_between_two_failures_stays_behind_the_read_case() ->
    [
        ?assertEqual({Outer, [[], [overdrawn]]}, {Outer, write_skew:overtake(servers(), Outer, [fails])})
     || Outer <- [[fails], [fails, fails], [fails, commits], [fails, {worker, node()}]]
    ].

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
