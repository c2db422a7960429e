%% @doc The bank's accounts, one on each of three nodes. The payment is the same code as on one.
-module(cluster_demo).

-compile({parse_transform, rewind_transform}).

-export([main/0]).

-spec main() -> ok.
main() ->
    Names = [alice, bob, carol],
    [Home, _, Far] = Members = loopback:start(Names),
    [Alice, Bob, Carol] = Accounts = [open(Name, Member) || {Name, Member} <- lists:zip(Names, Members)],
    Pay = fun(Amount, Then) ->
        fun() ->
            ok = account:withdraw(Alice, 30),
            ok = account:deposit(Bob, 10),
            ok = account:deposit(Carol, Amount),
            Then()
        end
    end,
    Show = fun(Title, Payment) ->
        Outcome = loopback:run(Home, fun() -> attempt(Payment) end),
        Balances = loopback:run(Home, fun() -> [balance(Account) || Account <- Accounts] end),
        io:format("~-34s~7w~7w~7w  ~0p~n", [Title | Balances] ++ [Outcome])
    end,
    io:format("Alice pays Bob 10 and Carol 20. Each account is on a node of its own.~n~n"),
    io:format("~-34s~7s~7s~7s  ~s~n", ["", "alice", "bob", "carol", "outcome"]),
    Show("before", fun() -> ok end),
    Show("the payment", Pay(20, fun() -> ok end)),
    Show("Carol's account crashes", Pay("20", fun() -> ok end)),
    Show("Carol's node halts before commit", Pay(20, fun() -> rpc:call(maps:get(node, Far), erlang, halt, []) end)),
    lists:foreach(fun loopback:stop/1, Members).

-spec open(atom(), loopback:member()) -> {atom(), node()}.
open(Name, #{node := Node} = Member) ->
    loopback:run(Member, fun() ->
        %% The rollback after the halt would warn that it cannot undo that.
        ok = logger:set_primary_config(level, error),
        {ok, Account} = account:start_link(Name, 100),
        unlink(Account)
    end),
    {Name, Node}.

-spec attempt(fun(() -> term())) -> term().
attempt(Payment) ->
    try
        rewind:transaction(Payment)
    catch
        exit:{{Reason, _}, _} -> Reason;
        error:{rewind, Reason} -> Reason
    end.

-spec balance({atom(), node()}) -> integer() | down.
balance(Account) ->
    try
        account:balance(Account)
    catch
        exit:{{nodedown, _}, _} -> down
    end.
