%% @private
%% @doc Ends the undone call of a linked helper. An abort would crash the helper, and the link would
%% carry that to a process that has only to go back. So the call is made once more, in a transaction
%% that is rolled back, and the helper gets that answer.
-module(rewind_stand_in).

-export([hook/3]).

%% How long the server has to answer before the helper gets the abort after all.
-define(PATIENCE, 5000).

%% @doc In the server: what to run if the call is undone before its answer.
-spec hook(Author :: pid(), {'$gen_call', gen_server:from(), term()}, Abort :: tuple()) -> fun(() -> term()) | none.
hook(Author, {_, {Author, _}, _}, _) ->
    none;
hook(_, {_, {Helper, _} = From, Request}, Abort) ->
    Server = self(),
    case process_info(Helper, links) of
        {links, [_ | _]} -> fun() -> is_process_alive(Helper) andalso answer(Server, From, Request, Abort) end;
        _ -> none
    end.

-spec answer(Server :: pid(), gen_server:from(), Request :: term(), Abort :: tuple()) -> term().
answer(Server, {Helper, _} = From, Request, Abort) ->
    Told = atomics:new(1, []),
    Once = fun(Tell) -> atomics:exchange(Told, 1, 1) =:= 0 andalso Tell() end,
    Call = fun() ->
        %% Not after the transaction, whose end may wait for the checkpoint of the helper's parent.
        try gen:call(Server, '$gen_call', Request, infinity) of
            {ok, Reply} -> Once(fun() -> gen:reply(From, Reply) end)
        catch
            exit:Reason when Reason =/= {rewind, rolled_back} -> Once(fun() -> Helper ! failure(Abort, Reason) end)
        end,
        {error, undone}
    end,
    Options = #{timeout => ?PATIENCE, rollback_on_error => true},
    _ = try rewind_transaction:run(Call, rewind_options:parse(transaction, Options)) catch _:_ -> failed end,
    Once(fun() -> Helper ! Abort end).

-spec failure(Abort :: tuple(), Reason :: term()) -> tuple().
failure({'DOWN', Monitor, process, Server, _}, Reason) -> {'DOWN', Monitor, process, Server, Reason};
failure(Abort, _) -> Abort.
