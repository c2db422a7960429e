%% @private
%% @doc The client functions of the behaviours. Each is given the call that it stands in for.
-module(rewind_client).

-export([call/2, cast/2, reply/2, stop/2, terminate/2, start/2]).

-include("../../rewind_runtime.hrl").

-type site() :: rewind_effects:site().
-type original() :: rewind_call:original().

-spec call(site(), original()) -> term().
call(Site, {gen_server, _, [Server, Request]} = Original) ->
    rewind_call:call(Site, Original, Server, '$gen_call', Request, 5000);
call(Site, {gen_statem, call, [Server, Request]}) ->
    call(Site, {gen_statem, call, [Server, Request, infinity]});
call(Site, {gen_statem, _, [Server, Request, {Kind, Timeout}]} = Original) when
    Kind =:= clean_timeout; Kind =:= dirty_timeout
->
    rewind_call:call(Site, Original, Server, '$gen_call', Request, Timeout);
call(Site, {_, _, [Server, Request, Timeout]} = Original) ->
    rewind_call:call(Site, Original, Server, '$gen_call', Request, Timeout).

-spec cast(site(), original()) -> ok.
cast(Site, {Module, cast, [Server, Request]}) ->
    case not ?IS_IDLE andalso rewind_address:server(Server) of
        Nobody when Nobody =:= false; Nobody =:= undefined ->
            Module:cast(Server, Request);
        To ->
            _ = rewind_send:send(Site, To, {'$gen_cast', Request}),
            ok
    end.

-spec reply(site(), original()) -> ok.
reply(_, {_, reply, [From, Reply]}) ->
    rewind_send:reply(From, Reply);
reply(_, {_, reply, [{reply, From, Reply}]}) ->
    rewind_send:reply(From, Reply);
reply(Site, {Module, reply, [[{reply, From, Reply} | Replies]]}) ->
    rewind_send:reply(From, Reply),
    reply(Site, {Module, reply, [Replies]});
reply(_, {Module, reply, Arguments}) ->
    apply(Module, reply, Arguments).

-spec stop(site(), original()) -> ok.
stop(Site, {_, stop, [Server]} = Original) -> stop(Site, Original, Server, normal, infinity);
stop(Site, {_, stop, [Server, Reason, Timeout]} = Original) -> stop(Site, Original, Server, Reason, Timeout).

%% @doc `sys:terminate'.
-spec terminate(site(), original()) -> ok.
terminate(Site, {_, _, [Server, Reason]} = Original) -> stop(Site, Original, Server, Reason, 5000);
terminate(Site, {_, _, [Server, Reason, Timeout]} = Original) -> stop(Site, Original, Server, Reason, Timeout).

%% A managed server gets the order as a post, and its end is the answer.
-spec stop(site(), original(), term(), Reason :: term(), term()) -> ok.
stop(Site, {Module, Function, Arguments} = Original, Server, Reason, Timeout) ->
    _ = ?IS_IDLE orelse rewind_sync:catch_up(),
    Target =
        rewind_history:is_speculative() andalso not rewind_course:is_untracked() andalso rewind_address:server(Server),
    case role(Target) of
        ended ->
            rewind_ended:as_dead(Server, fun(Dead) -> apply(Module, Function, [Dead | tl(Arguments)]) end);
        server ->
            Stop = fun() -> rewind_call:call(Site, Original, Target, system, {terminate, Reason}, Timeout) end,
            rewind_stack:attempt(Stop, fun
                (exit, {Ended, {_, _, _}}, _) when Ended =:= Reason -> ok;
                (exit, {Other, {_, stop, _}}, _) -> exit(Other);
                (Class, Other, Stack) -> erlang:raise(Class, Other, Stack)
            end);
        _ ->
            _ = Target =:= false orelse Target =:= undefined orelse begin
                rewind_effects:report(Site, {Function, Target}),
                rewind_send:let_through(Target),
                rewind_spawn:claim_children(Target)
            end,
            apply(Module, Function, Arguments)
    end.

-spec role(term()) -> atom().
role(Pid) when Pid =:= self() ->
    unknown;
role(Pid) when ?IS_LOCAL(Pid) ->
    case rewind_ended:has_ended(Pid) of
        true -> ended;
        false -> rewind_query:role(Pid)
    end;
role(Other) ->
    rewind_remote:role(Other).

%% @doc One of the `start' functions. A managed server makes itself a spawn of its parent; this
%% covers the others, and the parent's own link and monitor.
-spec start(site(), original()) -> term().
start(_, {Module, Function, Arguments}) ->
    Speculative = rewind_effects:begin_change(),
    _ = [rewind_names:vacate(Name) || Speculative, Name <- names(Module, Arguments)],
    Result = apply(Module, Function, Arguments),
    case Result of
        {ok, Started} when Speculative -> _ = rewind_spawn:own(Started);
        _ -> ok
    end,
    _ = [rewind_monitor:note(Monitor, Pid, Pid, []) || {ok, {Pid, Monitor}} <- [Result]],
    _ = Speculative andalso rewind_sync:catch_up(),
    _ = [rewind_ending:heed_links() || Speculative, {error, _} <- [Result]],
    Result.

%% The name that a start registers: Erlang's first argument, or an option in Elixir's last.
-spec names(module(), list()) -> [rewind_names:name()].
names(_, [{Scope, _} = Name | _]) when Scope =:= local; Scope =:= global -> [Name];
names(_, [{via, _, _} = Name | _]) -> [Name];
names('Elixir.GenServer', [_, _]) -> [];
names(Module, _) when Module =:= gen_server; Module =:= gen_statem; Module =:= gen_event -> [];
names(Module, _) when Module =:= supervisor; Module =:= supervisor_bridge -> [];
names(_, Arguments) ->
    case lists:reverse(Arguments) of
        [Options | _] when length(Options) >= 0 ->
            [if is_atom(Name) -> {local, Name}; true -> Name end || {name, Name} <- Options];
        _ ->
            []
    end.
