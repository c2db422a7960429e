%% @doc Transfers between an account on the clients' node and one on another, beside Mnesia's on a
%% table with a copy on both. The two nodes share this machine, over its loopback interface.
-module(rewind_bench_cluster).

-export([run/0]).

-define(TRANSFERS, 3200).

%% Moves an amount between the accounts with these numbers, or fails halfway.
-type transfer() :: fun((pos_integer(), pos_integer(), pos_integer(), Fails :: boolean()) -> ok | failed).

-spec run() -> ok.
run() ->
    [Home, #{node := Other} = Away] = Members = loopback:start([home, away]),
    _ = [
        ok = loopback:run(Member, fun() -> logger:set_primary_config(level, warning), mnesia:start() end)
     || Member <- [Away, Home]
    ],
    {atomic, ok} = loopback:run(Home, fun() ->
        {ok, [Other]} = mnesia:change_config(extra_db_nodes, [Other]),
        mnesia:create_table(account, [{ram_copies, [node(), Other]}])
    end),
    bench_harness:heading("Transfers over two nodes, against mnesia:transaction on a RAM table on both (per second)"),
    _ = [
        bench_harness:report(
            io_lib:format("~2b clients, ~4b accounts, ~2b% fail", [Clients, Accounts, Failing]),
            {at_least, 2},
            loopback:run(Home, fun() -> row(Other, Clients, Accounts, Failing) end)
        )
     || {Clients, Accounts, Failing} <- [
            {1, 1000, 0}, {16, 1000, 0}, {16, 1000, 10}, {64, 1000, 0}, {16, 10, 0}, {16, 10, 10}
        ]
    ],
    lists:foreach(fun loopback:stop/1, Members).

-spec row(node(), pos_integer(), pos_integer(), 0..100) -> [{Ours :: float(), Theirs :: float()}].
row(Other, Clients, Accounts, Failing) ->
    Numbers = lists:seq(1, Accounts),
    Start = fun() -> Server = bench_instrumented:start(fun() -> none end), unlink(Server), Server end,
    Servers = [if N rem 2 =:= 0 -> Start(); true -> erpc:call(Other, Start) end || N <- Numbers],
    _ = [mnesia:dirty_write({account, N, 0}) || N <- Numbers],
    Rewind = measure(
        Clients,
        Accounts,
        Failing,
        bench_transfers:with_rewind(list_to_tuple(Servers), #{}),
        fun() -> bench_plain:total(Servers) end
    ),
    Stored = fun() -> [Balance || N <- Numbers, {_, _, Balance} <- mnesia:dirty_read(account, N)] end,
    Rounds = bench_harness:interleave(
        5, [Rewind, measure(Clients, Accounts, Failing, fun bench_transfers:with_mnesia/4, Stored)]
    ),
    _ = [exit(Server, kill) || Server <- Servers],
    [{Ours, Theirs} || [Ours, Theirs] <- Rounds].

%% The rate of one run, once every balance is what the transfers that committed make it.
-spec measure(pos_integer(), pos_integer(), 0..100, transfer(), fun(() -> [integer()])) -> fun(() -> float()).
measure(Clients, Accounts, Failing, Transfer, Balances) ->
    fun() ->
        Before = Balances(),
        Start = erlang:monotonic_time(microsecond),
        Moves = bench_harness:parallel(Clients, fun(_) ->
            client(?TRANSFERS div Clients, Accounts, Failing, Transfer)
        end),
        Elapsed = erlang:monotonic_time(microsecond) - Start,
        Moved = maps:groups_from_list(
            fun({Account, _}) -> Account end, fun({_, Amount}) -> Amount end, lists:flatten(Moves)
        ),
        Expected = [Balance + lists:sum(maps:get(N, Moved, [])) || {N, Balance} <- lists:enumerate(Before)],
        Expected = Balances(),
        ?TRANSFERS * 1.0e6 / Elapsed
    end.

%% Each transfer is between an odd account and an even one, which are on different nodes.
-spec client(non_neg_integer(), pos_integer(), 0..100, transfer()) ->
    [[{Account :: pos_integer(), Change :: integer()}]].
client(Count, Accounts, Failing, Transfer) ->
    [
        begin
            From = rand:uniform(Accounts),
            To = 2 * rand:uniform(Accounts div 2) - 1 + From rem 2,
            case Transfer(From, To, Amount, rand:uniform(100) =< Failing) of
                ok -> [{From, -Amount}, {To, Amount}];
                failed -> []
            end
        end
     || Amount <- lists:seq(1, Count)
    ].
