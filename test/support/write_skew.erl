%% Two serializable transactions each use their own account's overdraft unless the other's is in use.
%% They learn that from the failure of a nested transaction, and both have before either writes.
-module(write_skew).

-compile({parse_transform, rewind_transform}).

-export([run/1]).

%% Gives the logs of the two servers, sorted.
run([A, B]) ->
    Test = self(),
    Clients = [
        rewind_test:start(fun() ->
            rewind:transaction(fun() -> overdraw(Mine, Other, Test, Once) end, #{isolation => serializable})
        end)
     || {Mine, Other} <- [{A, B}, {B, A}], Once <- [rewind_test:tally()]
    ],
    _ = [rewind_test:expect(asked) || _ <- Clients],
    _ = [rewind_test:tell(Client, go) || Client <- Clients],
    lists:foreach(fun rewind_test:await/1, Clients),
    lists:sort([log_server:read(Server) || Server <- [A, B]]).

overdraw(Mine, Other, Test, Once) ->
    Log = rewind:try_catch(fun() -> throw(log_server:read(Other)) end, fun(throw, Thrown, _) -> Thrown end),
    _ = rewind_test:count(Once) =:= 1 andalso begin rewind_test:tell(Test, asked), rewind_test:expect(go) end,
    Log =:= [] andalso log_server:put(Mine, overdrawn).
