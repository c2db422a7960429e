%% A gen_server that hides its state, and the secret in a request.
-module(vault).

-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).

-export([init/1, handle_call/3, handle_cast/2, format_status/1]).

init(Secret) -> {ok, {secret, Secret}}.

handle_call({set, Secret}, _, _) -> {reply, ok, {secret, Secret}};
handle_call({run, Fun}, _, State) -> {reply, Fun(), State}.

handle_cast({set, Secret}, _) -> {noreply, {secret, Secret}}.

format_status(#{state := {secret, "unprintable" ++ _}}) ->
    error(cannot);
format_status(Status) ->
    maps:map(
        fun
            (state, _) -> {secret, hidden};
            (message, {'$gen_call', From, {set, _}}) -> {'$gen_call', From, {set, hidden}};
            (_, Value) -> Value
        end,
        Status
    ).
