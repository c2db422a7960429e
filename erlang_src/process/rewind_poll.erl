%% @private
%% @doc An idle process's look at its mailbox with a timeout of 0.
%%
%% `rewind_select' gives up the scheduler, and so does loading a module. Either would let a server
%% answer a request that plain code, which polls straight after sending it, finds unanswered.
-module(rewind_poll).

-export([prepare/1, finds_nothing/1]).

-include("../rewind_runtime.hrl").

%% The whole mailbox is listed, which must not make it quadratic to empty a long one.
-define(LONGEST, 64).

%% @doc Does ahead of time what would delay the first poll for a response of this behaviour.
-spec prepare(Behaviour :: module()) -> ok.
prepare(Behaviour) ->
    _ = rewind_engine:handle(),
    _ = [code:ensure_loaded(Module) || Module <- [Behaviour, rewind_mailbox], not erlang:module_loaded(Module)],
    ok.

%% @doc True if a receive would time out at once. False if it has to be run to tell.
-spec finds_nothing(rewind_mailbox:match()) -> boolean().
finds_nothing(Match) ->
    ?IS_IDLE andalso rewind_engine:park(?WAKE) andalso begin
        Nothing = Match =:= none orelse has_no_match(Match),
        rewind_engine:unpark(),
        Nothing
    end.

-spec has_no_match(fun((term()) -> boolean())) -> boolean().
has_no_match(Match) ->
    case rewind_mailbox:inspect(message_queue_len) of
        0 ->
            true;
        Length ->
            %% Messages that are kept off the heap would be copied.
            OnHeap = process_info(self(), message_queue_data) =:= {message_queue_data, on_heap},
            OnHeap andalso Length =< ?LONGEST andalso not lists:any(Match, rewind_mailbox:inspect(messages))
    end.
