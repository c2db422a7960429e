%% @doc Transfers between two accounts, beside Mnesia's and beside plain calls.
-module(bench_transfers).

-export([run/0, uncontended/0, load/4, with_rewind/2, with_mnesia/4]).

-define(TRANSFERS, 12800).

%% Moves an amount between the accounts with these numbers, or fails halfway.
-type transfer() :: fun((pos_integer(), pos_integer(), pos_integer(), Fails :: boolean()) -> ok | failed).

-spec run() -> ok.
run() ->
    ok = mnesia:start(),
    {atomic, ok} = mnesia:create_table(account, [{ram_copies, [node()]}]),
    bench_harness:heading("Transfers, against mnesia:transaction on a RAM table with write locks (per second)"),
    _ = [row(Clients, Accounts, Failing) || Clients <- [1, 16, 64], Accounts <- [10, 1000], Failing <- [0, 10]],
    stopped = mnesia:stop(),
    ok.

-spec row(pos_integer(), pos_integer(), 0..100) -> ok.
row(Clients, Accounts, Failing) ->
    Servers = [bench_instrumented:start(fun() -> none end) || _ <- lists:seq(1, Accounts)],
    _ = [mnesia:dirty_write({account, N, 0}) || N <- lists:seq(1, Accounts)],
    Rewind = fun(Options) ->
        measure(
            Clients,
            Accounts,
            Failing,
            with_rewind(list_to_tuple(Servers), Options),
            fun() -> bench_plain:total(Servers) end
        )
    end,
    Balances = fun() -> [mnesia:dirty_read(account, N) || N <- lists:seq(1, Accounts)] end,
    Mnesia = measure(Clients, Accounts, Failing, fun with_mnesia/4, fun() ->
        [Balance || [{_, _, Balance}] <- Balances()]
    end),
    Rounds = bench_harness:interleave(5, [Rewind(#{}), Rewind(#{isolation => serializable}), Mnesia]),
    Name = io_lib:format("~2b clients, ~4b accounts, ~2b% fail", [Clients, Accounts, Failing]),
    bench_harness:report([Name, ", causal"], {at_least, 2.5}, [
        {Ours, Theirs}
     || [{Ours, _, _}, _, {Theirs, _, _}] <- Rounds
    ]),
    bench_harness:report([Name, ", serializable"], {at_least, 1.5}, [
        {Ours, Theirs}
     || [_, {Ours, _, _}, {Theirs, _, _}] <- Rounds
    ]),
    Median = fun(Who, What) -> bench_harness:median([element(What, lists:nth(Who, Round)) || Round <- Rounds]) end,
    _ = Clients > 1 andalso Accounts =:= 10 andalso
        bench_harness:note(
            "    p99 us; re-runs each (causal, serial., Mnesia)",
            "~b, ~b, ~b; ~.3f, ~.3f, ~.3f",
            [Median(Who, What) || What <- [2, 3], Who <- [1, 2, 3]]
        ),
    bench_harness:stop(Servers).

-spec measure(pos_integer(), pos_integer(), 0..100, transfer(), fun(() -> [integer()])) ->
    fun(() -> {Rate :: float(), P99 :: non_neg_integer(), Reruns :: float()}).
measure(Clients, Accounts, Failing, Transfer, Balances) ->
    fun() ->
        Before = Balances(),
        Runs = runs(),
        Start = erlang:monotonic_time(microsecond),
        Outcomes = lists:append(bench_harness:parallel(Clients, fun(_) ->
            client(?TRANSFERS div Clients, Accounts, Failing, Transfer)
        end)),
        Elapsed = erlang:monotonic_time(microsecond) - Start,
        Moved = lists:foldl(fun book/2, #{}, Outcomes),
        Expected = [Balance + maps:get(N, Moved, 0) || {N, Balance} <- lists:enumerate(Before)],
        Expected = Balances(),
        P99 = lists:nth(?TRANSFERS * 99 div 100, lists:sort([Micros || {Micros, _} <- Outcomes])),
        {?TRANSFERS * 1.0e6 / Elapsed, P99, (runs() - Runs) / ?TRANSFERS - 1}
    end.

%% How many attempts either system has made.
-spec runs() -> non_neg_integer().
runs() ->
    maps:get(checks, rewind:stats()) + lists:sum([
        mnesia:system_info(Key)
     || Key <- [transaction_commits, transaction_failures, transaction_restarts]
    ]).

-spec client(non_neg_integer(), pos_integer(), 0..100, transfer()) -> [{Micros :: integer(), tuple() | failed}].
client(Count, Accounts, Failing, Transfer) ->
    [
        begin
            From = rand:uniform(Accounts),
            To = (From + rand:uniform(Accounts - 1) - 1) rem Accounts + 1,
            Start = erlang:monotonic_time(microsecond),
            Result = Transfer(From, To, N, rand:uniform(100) =< Failing),
            {erlang:monotonic_time(microsecond) - Start, if Result =:= ok -> {From, To, N}; true -> failed end}
        end
     || N <- lists:seq(1, Count)
    ].

-spec book({integer(), tuple() | failed}, map()) -> map().
book({_, failed}, Moved) -> Moved;
book({_, {From, To, Amount}}, Moved) ->
    Moved#{From => maps:get(From, Moved, 0) - Amount, To => maps:get(To, Moved, 0) + Amount}.

-spec with_rewind(tuple(), map()) -> transfer().
with_rewind(Servers, Options) ->
    fun(From, To, Amount, Fails) ->
        try
            rewind:transaction(
                fun() -> bench_instrumented:transfer(element(From, Servers), element(To, Servers), Amount, Fails) end,
                Options
            )
        catch
            throw:failed -> failed
        end
    end.

-spec with_mnesia(pos_integer(), pos_integer(), pos_integer(), boolean()) -> ok | failed.
with_mnesia(From, To, Amount, Fails) ->
    Add = fun(Account, Change) ->
        [{account, Account, Balance}] = mnesia:read(account, Account, write),
        mnesia:write({account, Account, Balance + Change})
    end,
    case mnesia:transaction(fun() -> Add(From, -Amount), _ = Fails andalso mnesia:abort(failed), Add(To, Amount) end) of
        {atomic, ok} -> ok;
        {aborted, failed} -> failed
    end.

%% @doc Contended transfers, a tenth of them failing, checked against the balances.
-spec load([pid()], Clients :: pos_integer(), Each :: pos_integer(), Options :: map()) -> ok.
load(Servers, Clients, Each, Options) ->
    Transfer = with_rewind(list_to_tuple(Servers), Options),
    _ = bench_harness:parallel(Clients, fun(_) -> length(client(Each, length(Servers), 10, Transfer)) end),
    0 = lists:sum(bench_plain:total(Servers)),
    ok.

-spec uncontended() -> ok.
uncontended() ->
    bench_harness:heading("One client's transfer (ns each)"),
    Small = fun() -> ballast(1024) end,
    Pairs = [
        [M:start(Ballast) || _ <- [from, to]]
     || {M, Ballast} <- [
            {bench_plain, Small}, {bench_instrumented, Small}, {bench_instrumented, fun() -> ballast(100 bsl 20) end}
        ]
    ],
    [Plain, Ours, Large] = Pairs,
    Transact = fun([From, To]) ->
        fun() -> rewind:transaction(fun() -> bench_instrumented:transfer(From, To, 1, false) end) end
    end,
    Call = fun([From, To]) -> fun() -> bench_plain:transfer(From, To, 1, false) end end,
    Each = fun(Transfer) ->
        fun() ->
            bench_harness:isolated(fun() -> bench_harness:time(fun() -> repeat(20000, Transfer) end) / 20000 end)
        end
    end,
    bench_harness:compare("against two plain calls", {at_most, 2}, Each(Transact(Ours)), Each(Call(Plain))),
    bench_harness:compare(
        "with 100 MB of state, against 1 KB", {at_most, 1.2}, Each(Transact(Large)), Each(Transact(Ours))
    ),
    [0, 0, 0] = [lists:sum(bench_plain:total(Pair)) || Pair <- Pairs],
    bench_harness:stop(lists:append(Pairs)),

    bench_harness:heading("Eight unrelated clients: the rate on two schedulers, against one (per second)"),
    scaling("plain calls", bench_plain, Call),
    scaling("transactions", bench_instrumented, Transact).

-spec scaling(string(), module(), fun(([pid()]) -> fun(() -> term()))) -> ok.
scaling(Name, Module, Transfer) ->
    Pairs = [[Module:start(fun() -> none end) || _ <- [from, to]] || _ <- lists:seq(1, 8)],
    Rate = fun(Schedulers) ->
        fun() ->
            Before = erlang:system_flag(schedulers_online, min(Schedulers, erlang:system_info(schedulers))),
            Time = bench_harness:time(fun() ->
                bench_harness:parallel(8, fun(N) -> repeat(5000, Transfer(lists:nth(N, Pairs))) end)
            end),
            erlang:system_flag(schedulers_online, Before),
            8 * 5000 * 1.0e9 / Time
        end
    end,
    bench_harness:compare(Name, none, Rate(2), Rate(1)),
    0 = lists:sum(bench_plain:total(lists:append(Pairs))),
    bench_harness:stop(lists:append(Pairs)).

%% On the heap, where a copy would show.
-spec ballast(Bytes :: pos_integer()) -> [integer()].
ballast(Bytes) ->
    lists:seq(1, Bytes div 16).

-spec repeat(non_neg_integer(), fun(() -> term())) -> ok.
repeat(0, _) ->
    ok;
repeat(N, Fun) ->
    Fun(),
    repeat(N - 1, Fun).
