%% @doc A payment that crashes the third of three accounts, with a plain `try' and with Rewind.
-module(bank_demo).

-compile({parse_transform, rewind_transform}).

-export([main/0]).

-define(ACCOUNTS, [alice, bob, carol]).

-spec main() -> ok.
main() ->
    %% The plain run would print a crash report.
    ok = logger:set_primary_config(level, critical),
    io:format("Alice pays Bob 10 and Carol 20, but the deposit crashes Carol's account.~n~n"),
    io:format("~-22s~7s~7s~7s~7s  ~s~n", ["", "alice", "bob", "carol", "total", "restarted"]),
    show("before", fun() -> ok end),
    show("try ... catch", fun pay/0),
    show("rewind:transaction", fun() -> rewind:transaction(fun pay/0) end).

-spec pay() -> ok.
pay() ->
    ok = account:withdraw(alice, 30),
    ok = account:deposit(bob, 10),
    ok = account:deposit(carol, "20").

-spec show(string(), fun(() -> ok)) -> ok.
show(Title, Pay) ->
    {ok, Bank} = bank_sup:start_link([{Name, 100} || Name <- ?ACCOUNTS]),
    Pids = [{Name, whereis(Name)} || Name <- ?ACCOUNTS],
    try
        Pay()
    catch
        exit:{{badarith, _}, _} -> ok
    end,
    Balances = [balance(Name) || Name <- ?ACCOUNTS],
    Restarted = [Name || {Name, Pid} <- Pids, whereis(Name) =/= Pid],
    io:format("~-22s~7b~7b~7b~7b  ~w~n", [Title | Balances] ++ [lists:sum(Balances), Restarted]),
    gen_server:stop(Bank).

%% An account that has really crashed is away until its supervisor has restarted it.
-spec balance(atom()) -> integer().
balance(Name) ->
    try
        account:balance(Name)
    catch
        exit:{noproc, _} -> balance(Name)
    end.
