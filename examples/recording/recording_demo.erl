%% @doc Records three histories into the current directory. It uses the accounts of the bank example.
-module(recording_demo).

-compile({parse_transform, rewind_transform}).

-export([main/0]).

-spec main() -> ok.
main() ->
    ok = logger:set_primary_config(level, error),
    register(client, self()),
    {ok, _} = bank_sup:start_link([{alice, 100}, {bob, 100}, {carol, 100}]),
    _ = try rewind:transaction(fun pay/0, #{label => pay, record => "bank.rewind"}) catch _:_ -> failed end,
    rerun(),
    unregister(client),
    register(p1, self()),
    p1().

%% The deposit crashes Carol's account.
-spec pay() -> ok.
pay() ->
    ok = account:withdraw(alice, 30),
    ok = account:deposit(bob, 10),
    ok = account:deposit(carol, "20").

%% The rent finds too little money, because of a withdrawal that is then rolled back.
-spec rerun() -> ok.
rerun() ->
    Self = self(),
    Shopper = spawn(fun() -> shop(Self) end),
    register(shopper, Shopper),
    receive withdrawn -> ok end,
    Rent = fun() ->
        rewind:on_rollback(fun() -> Shopper ! cancel end),
        ok = account:withdraw(alice, 80),
        ok = account:deposit(bob, 80)
    end,
    rewind:transaction(Rent, #{label => rent, record => "rerun.rewind"}).

-spec shop(pid()) -> ok.
shop(Parent) ->
    T = rewind:check(#{label => shopping}),
    ok = account:withdraw(alice, 50),
    _ = rewind:irreversible(fun() -> Parent ! withdrawn end),
    receive cancel -> rewind:rollback(T) end.

%% Example 2 of the paper. The last message keeps p1 from rolling back before the others have moved.
-spec p1() -> ok.
p1() ->
    register(p2, spawn(fun p2/0)),
    p2 ! v1,
    T1 = rewind:check(#{record => "example2.rewind"}),
    p2 ! v3,
    T2 = rewind:check(),
    p2 ! v5,
    receive v8 -> ok end,
    rewind:commit(T2),
    rewind:rollback(T1).

-spec p2() -> ok.
p2() ->
    register(p3, spawn(fun p3/0)),
    receive v1 -> p3 ! v2 end,
    receive v3 -> ok end,
    receive v4 -> ok end,
    receive v5 -> p3 ! v6 end,
    receive v7 -> p1 ! v8 end,
    timer:sleep(infinity).

-spec p3() -> ok.
p3() ->
    receive v2 -> p2 ! v4 end,
    receive v6 -> p2 ! v7 end,
    timer:sleep(infinity).
