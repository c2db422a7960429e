%% Two serializable transactions each use their own account's overdraft unless the other's is in use.
%% They learn that from the failure of a nested transaction, and both have before either writes.
-module(write_skew).

-compile({parse_transform, rewind_transform}).

-export([run/1, run/2, overtake/3, nests/1, under/2]).

%% What a read is made under, outermost first.
-type nest() :: [fails | commits | serializable | {worker, node()}].

-spec nests(Workers :: node()) -> [nest()].
nests(Node) ->
    Worker = {worker, Node},
    [
        [fails, fails],
        [fails, fails, fails, fails],
        [fails, commits],
        [fails, commits, fails],
        [commits, fails, fails],
        [fails, serializable, fails],
        [Worker, fails, fails],
        [fails, Worker, fails],
        [fails, fails, Worker],
        [fails, Worker, fails, {worker, node()}, fails]
    ].

-spec run([pid()]) -> [list()].
run(Servers) -> run(Servers, [fails]).

%% Gives the logs of the two servers, sorted.
-spec run([pid()], nest()) -> [list()].
run([A, B], Nest) ->
    Clients = [client(Mine, Other, [], Nest) || {Mine, Other} <- [{A, B}, {B, A}]],
    _ = [rewind_test:expect(asked) || _ <- Clients],
    _ = [rewind_test:tell(Client, go) || Client <- Clients],
    outcome(Clients, [A, B]).

%% The same, but the second transaction reads and writes while the first, which has read under
%% `Inner', is still under `Outer'.
-spec overtake([pid()], Outer :: nest(), Inner :: nest()) -> [list()].
overtake([A, B], Outer, Inner) ->
    First = client(A, B, Outer, Inner),
    Paused = rewind_test:expect(asked),
    Test = self(),
    Second = start(fun() -> overdraw(B, log_server:read(A)), rewind_test:tell(Test, written) end),
    rewind_test:expect(written),
    rewind_test:tell(Paused, go),
    outcome([First, Second], [A, B]).

-spec client(pid(), pid(), nest(), nest()) -> pid().
client(Mine, Other, Outer, Inner) ->
    {Test, Once} = {self(), rewind_test:tally()},
    Ask = fun() ->
        Log = under(Inner, fun() -> log_server:read(Other) end),
        _ = rewind_test:count(Once) =:= 1 andalso
            begin rewind_test:tell(Test, {asked, self()}), rewind_test:expect(go) end,
        Log
    end,
    start(fun() -> overdraw(Mine, under(Outer, Ask)) end).

-spec start(fun(() -> term())) -> pid().
start(Fun) -> rewind_test:start(fun() -> rewind:transaction(Fun, #{isolation => serializable}) end).

-spec overdraw(pid(), OthersLog :: list()) -> ok | false.
overdraw(Mine, Log) -> Log =:= [] andalso log_server:put(Mine, overdrawn).

-spec outcome([pid()], [pid()]) -> [list()].
outcome(Clients, Servers) ->
    lists:foreach(fun rewind_test:await/1, Clients),
    lists:sort([log_server:read(Server) || Server <- Servers]).

%% Gives the value of the fun, however its transactions end.
-spec under(nest(), fun(() -> Value)) -> Value.
under([], Fun) ->
    Fun();
under([fails | Nest], Fun) ->
    rewind:try_catch(fun() -> throw(under(Nest, Fun)) end, fun(throw, Thrown, _) -> Thrown end);
under([commits | Nest], Fun) ->
    rewind:transaction(fun() -> under(Nest, Fun) end);
under([serializable | Nest], Fun) ->
    rewind:transaction(fun() -> under(Nest, Fun) end, #{isolation => serializable});
under([{worker, Node} | Nest], Fun) ->
    Parent = self(),
    Worker = spawn(Node, fun() -> Parent ! {self(), under(Nest, Fun)} end),
    receive {Worker, Value} -> Value end.
