%% @private
%% @doc `spawn_request'. A speculative one for this node is a plain spawn, and a message to oneself.
-module(rewind_spawn_request).

-export([spawn_request/2]).

-compile({no_auto_import, [spawn_request/2]}).

-include("../../rewind_runtime.hrl").

-spec spawn_request(rewind_effects:site(), {erlang, spawn_request, list()}) -> reference().
spawn_request(Site, {erlang, spawn_request, Arguments}) ->
    case not ?IS_IDLE andalso split(Arguments) of
        {Node, _, _} when Node =/= node() ->
            rewind_effects:report(Site, {erlang, spawn_request, length(Arguments)}),
            apply(erlang, spawn_request, Arguments);
        {_, What, Options} when length(Options) >= 0 ->
            {Replying, Spawning} = lists:partition(fun is_about_reply/1, Options),
            Go = make_ref(),
            try rewind_spawn:spawn(Site, {erlang, spawn_opt, [gated(Go, What), Spawning]}) of
                Spawned ->
                    Request = reply(Spawned, maps:from_list(Replying)),
                    _ = rewind_send:send(if is_pid(Spawned) -> Spawned; true -> element(1, Spawned) end, Go),
                    Request
            catch
                %% The original call has its own ways of failing, and spawns nothing.
                error:badarg -> apply(erlang, spawn_request, Arguments)
            end;
        _ ->
            apply(erlang, spawn_request, Arguments)
    end.

-spec split(list()) -> {node(), What :: list(), Options :: term()} | invalid.
split([Fun]) when is_function(Fun) -> {node(), [Fun], []};
split([Fun, Options]) when is_function(Fun) -> {node(), [Fun], Options};
split([M, F, A]) when is_atom(M), is_atom(F) -> {node(), [M, F, A], []};
split([M, F, A, Options]) when is_atom(M), is_list(A) -> {node(), [M, F, A], Options};
split([Node | Rest]) when is_atom(Node) ->
    case split(Rest) of
        {_, What, Options} when length(Rest) - length(What) =< 1 -> {Node, What, Options};
        _ -> invalid
    end;
split(_) ->
    invalid.

%% The reply has to be ahead of anything that the child sends.
-spec gated(reference(), list()) -> fun(() -> term()).
gated(Go, [Fun]) when is_function(Fun, 0) ->
    Wait = fun() -> rewind_receive:wait(fun(Message) -> Message =:= Go end, infinity) end,
    fun() -> rewind_stack:bind(Wait, fun(_) -> Fun() end) end;
gated(Go, [M, F, A]) when length(A) >= 0 ->
    gated(Go, [fun() -> apply(M, F, A) end]);
gated(_, _) ->
    error(badarg).

-spec is_about_reply(term()) -> boolean().
is_about_reply({reply_tag, _}) -> true;
is_about_reply({reply, When}) -> lists:member(When, [yes, no, error_only, success_only]);
is_about_reply(_) -> false.

-spec reply(pid() | {pid(), reference()}, #{reply => atom(), reply_tag => term()}) -> reference().
reply(Pid, Options) when is_pid(Pid) ->
    reply({Pid, make_ref()}, Options);
reply({_, Request}, #{reply := When}) when When =:= no; When =:= error_only ->
    Request;
reply({Pid, Request}, Options) ->
    _ = rewind_send:send(self(), {maps:get(reply_tag, Options, spawn_reply), Request, ok, Pid}),
    Request.
