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

%% The server takes the write before the first read, and applies it, on a stable message, before the second.
write_that_is_put_off_comes_after_the_reads_of_a_nested_failure_case() ->
    {Test, Server, Once} = {self(), log_server:start(), tally()},
    Serializable = fun(Fun) -> start(fun() -> rewind:transaction(Fun, #{isolation => serializable}) end) end,
    PutOff = fun(From, Log) -> put(writer, From), tell(Test, taken), {noreply, Log} end,
    Apply = fun(Log) -> gen_server:reply(get(writer), ok), tell(Test, applied), {noreply, Log ++ [written]} end,
    Peek = fun() -> write_skew:under([fails], fun() -> log_server:read(Server) end) end,
    Writer = Serializable(fun() -> log_server:run(Server, PutOff) end),
    expect(taken),
    Reader = Serializable(fun() ->
        First = Peek(),
        count(Once) =:= 1 andalso begin tell(Test, peeked), expect(go) end,
        {First, Peek()}
    end),
    expect(peeked),
    gen_server:cast(Server, {run, Apply}),
    expect(applied),
    tell(Reader, go),
    ?assertEqual({ok, {[written], [written]}}, {await(Writer), await(Reader)}).

%% The teller's nested transaction keeps being taken back, by a checkpoint that it reads from.
transaction_that_an_older_one_is_calling_does_not_give_way_case() ->
    {Test, Account, Teller, Runs} = {self(), log_server:start(), log_server:start(), tally()},
    Options = #{isolation => serializable},
    Older = start(fun() ->
        rewind:transaction(
            fun() -> tell(Test, begun), expect(go), tell(Test, calling), log_server:read(Teller) end, Options
        )
    end),
    expect(begun),
    %% An uninstrumented call joins what it reads, so each rollback takes it back to the nested check.
    Nested = fun() ->
        tell(Test, ready),
        expect(step) =:= read andalso begin plain:call(Account, read), tell(Test, seen), receive never -> ok end end
    end,
    Work = fun() -> count(Runs), tell(Test, working), rewind:transaction(Nested) end,
    gen_server:cast(Teller, {run, fun(Log) -> rewind:transaction(Work, Options), {noreply, Log} end}),
    expect(working),
    tell(Older, go),
    expect(calling),
    blocked(Older),
    Step = fun(What) -> expect(ready), tell(Teller, {step, What}) end,
    Setback = fun() -> log_server:put(Account, undone), Step(read), throw(expect(seen)) end,
    [?assertThrow(seen, rewind:transaction(Setback)) || _ <- lists:seq(1, 6)],
    Step(finish),
    ?assertEqual({[], 1}, {await(Older), counted(Runs)}).

%% The teller reads the older one's write, and then answers it. No re-run of the teller alone can change that order.
cycle_that_only_the_older_can_break_is_broken_case() ->
    {Test, Account, Teller, Once} = {self(), log_server:start(), log_server:start(), tally()},
    Options = #{isolation => serializable},
    Work = fun() -> tell(Test, working), log_server:read(Account) end,
    Transact = fun(_) -> {noreply, rewind:transaction(Work, Options)} end,
    Begin = fun(Log) -> gen_server:cast(self(), {run, Transact}), {noreply, Log} end,
    Pause = fun() -> count(Once) =:= 1 andalso begin tell(Test, written), expect(go) end end,
    Older = start(fun() ->
        rewind:transaction(fun() -> log_server:put(Account, older), Pause(), log_server:read(Teller) end, Options)
    end),
    expect(written),
    T = rewind:check(),
    gen_server:cast(Teller, {run, Begin}),
    expect(working),
    rewind:commit(T),
    tell(Older, go),
    ?assertEqual({[], [older]}, {await(Older), log_server:read(Account)}).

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
