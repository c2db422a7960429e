%% The code that is measured. It is compiled twice: as bench_plain and as bench_instrumented.

-behaviour(gen_server).

-export([start/1, calls/2, ping_pong/1, spawns/1, spawns_that_receive/1, sequential/1, transfer/4, total/1, relay/1]).
-export([init/1, handle_call/3, handle_cast/2]).

-type state() :: {Balance :: integer(), Ballast :: term()}.

-spec start(Ballast :: fun(() -> term())) -> pid().
start(Ballast) ->
    {ok, Pid} = gen_server:start(?MODULE, Ballast, []),
    Pid.

-spec init(fun(() -> term())) -> {ok, state()}.
init(Ballast) ->
    {ok, {0, Ballast()}}.

-spec handle_call({add, integer()}, gen_server:from(), state()) -> {reply, integer(), state()}.
handle_call({add, Amount}, _, {Balance, Ballast}) ->
    {reply, Balance + Amount, {Balance + Amount, Ballast}}.

-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_, State) ->
    {noreply, State}.

-spec calls(pid(), non_neg_integer()) -> ok.
calls(_, 0) ->
    ok;
calls(Server, N) ->
    0 = gen_server:call(Server, {add, 0}),
    calls(Server, N - 1).

-spec transfer(pid(), pid(), integer(), Fails :: boolean()) -> ok.
transfer(From, To, Amount, Fails) ->
    _ = gen_server:call(From, {add, -Amount}),
    _ = Fails andalso throw(failed),
    _ = gen_server:call(To, {add, Amount}),
    ok.

-spec total([pid()]) -> [integer()].
total(Accounts) ->
    [gen_server:call(Account, {add, 0}) || Account <- Accounts].

-spec ping_pong(pos_integer()) -> ok.
ping_pong(N) ->
    Peer = spawn(fun pong/0),
    ping(Peer, N),
    exit(Peer, kill),
    ok.

-spec ping(pid(), non_neg_integer()) -> ok.
ping(_, 0) ->
    ok;
ping(Peer, N) ->
    Peer ! {ping, self(), N},
    receive
        {pong, N} -> ping(Peer, N - 1)
    end.

-spec pong() -> no_return().
pong() ->
    receive
        {ping, From, N} -> From ! {pong, N}
    end,
    pong().

-spec spawns(non_neg_integer()) -> ok.
spawns(0) ->
    ok;
spawns(N) ->
    Parent = self(),
    spawn(fun() -> Parent ! N end),
    receive
        N -> spawns(N - 1)
    end.

-spec spawns_that_receive(non_neg_integer()) -> ok.
spawns_that_receive(0) ->
    ok;
spawns_that_receive(N) ->
    spawn(fun() -> receive Parent -> Parent ! N end end) ! self(),
    receive
        N -> spawns_that_receive(N - 1)
    end.

%% Small calls to a user's module and to OTP's, a comprehension, and local recursion.
-spec sequential(non_neg_integer()) -> integer().
sequential(N) ->
    sequential(N, #{}, 0).

-spec sequential(non_neg_integer(), map(), integer()) -> integer().
sequential(0, _, Sum) ->
    Sum;
sequential(N, Seen, Sum) ->
    Key = bench_library:bucket(N),
    Scores = [bench_library:mix(Key, K) || K <- lists:seq(1, 8)],
    sequential(N - 1, maps:put(Key, N, Seen), (Sum + weigh(Scores) + maps:get(Key, Seen, 0)) band 16#FFFFFF).

-spec weigh([integer()]) -> integer().
weigh([]) -> 0;
weigh([Score | Scores]) -> bench_library:bucket(Score) + weigh(Scores).

%% Counts what it is sent, and passes it on or answers.
-spec relay(Next :: pid() | none) -> no_return().
relay(Next) ->
    relay(Next, 0).

-spec relay(pid() | none, non_neg_integer()) -> no_return().
relay(Next, Count) ->
    receive
        {touch, From} when Next =:= none ->
            From ! touched,
            relay(Next, Count + 1);
        {touch, _} = Touch ->
            Next ! Touch,
            relay(Next, Count + 1);
        {count, From} ->
            From ! {count, Count},
            relay(Next, Count)
    end.
