%% A client that is a gen_server: it runs transactions in a callback, and other transactions call it in between.
-module(torture_teller).
-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).

-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

init(Id) ->
    self() ! {next, Id},
    {ok, Id}.

handle_call(visit, From, Id) ->
    torture_journal:caller(From),
    {reply, welcome, Id}.

handle_cast(Request, Id) -> handle_info({cast, Request}, Id).

handle_info({next, Id}, Id) ->
    Me = self(),
    case torture_client:is_over() of
        true ->
            rewind:on_commit(fun() -> torture_journal:note({done, Me}, done) end),
            {noreply, done};
        false ->
            Next = torture_managed_client:once(Id),
            case torture_client:pauses(Next) of
                true -> rewind:on_commit(fun() -> Me ! {next, Next} end);
                false -> Me ! {next, Next}
            end,
            {noreply, Next}
    end;
handle_info(Message, Id) ->
    torture_journal:stray(teller, Message),
    {noreply, Id}.
