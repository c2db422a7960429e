%% A reply that a server on another node writes by hand.
-module(rewind_cluster_reply_tests).

-include("cluster_test.hrl").

reply_to_the_alias_reaches_a_transaction_case() ->
    on(a, fun() ->
        Send = fun({_, [alias | Alias] = Tag}, Reply) -> Alias ! {Tag, Reply} end,
        [
            begin
                Server = at(b, fun log_server:start/0),
                Put = fun(Item) ->
                    gen_server:call(Server, {run, fun(From, Log) -> Route(From, Item), {noreply, [Item | Log]} end})
                end,
                ?assertThrow(undone, rewind:transaction(fun() -> throw(Put(undone)) end)),
                ?assertEqual(kept, rewind:transaction(fun() -> Put(kept) end)),
                ?assertEqual([kept], log_server:read(Server))
            end
         || Route <- [Send, fun(From, Reply) -> spawn(fun() -> Send(From, Reply) end) end]
        ]
    end).
