%% @private
%% @doc The behaviours' asynchronous requests, and the calls and casts to several nodes. A request
%% id is its monitor, and a response is an ordinary message, so a receive takes care of the rest.
-module(rewind_request).

-export([send_request/2, wait_response/2, receive_response/2, check_response/2, abcast/2, multi_call/2]).

-include("../../rewind_runtime.hrl").

-dialyzer({no_improper_lists, message/2}).

-type site() :: rewind_effects:site().
-type original() :: rewind_call:original().
-type behaviour() :: module().
%% What is waited for: one request, or any of a collection.
-type requests() :: {one, reference()} | {any, Collection :: term(), Delete :: boolean()}.

-spec send_request(site(), original()) -> term().
send_request(Site, {Behaviour, _, [Server, Request]}) ->
    request(Site, Behaviour, Server, Request);
send_request(Site, {Behaviour, _, [Server, Request, Label, Collection]} = Original) ->
    case is_valid(Behaviour, {any, Collection, false}) of
        true -> Behaviour:reqids_add(request(Site, Behaviour, Server, Request), Label, Collection);
        false -> original(Original)
    end.

-spec request(site(), behaviour(), term(), term()) -> term().
request(Site, Behaviour, Server, Request) ->
    case rewind_effects:begin_change() of
        false ->
            plain(Behaviour, Server, rewind_address:server(Server), Request);
        true ->
            Id = speculate(Site, Behaviour, Server, Request),
            rewind_history:add_effect(fun() -> rewind_discard:request(Id) end, none),
            Id
    end.

%% A speculative reply is only seen through a monitor that has been noted. The send comes last, so
%% that the server has no more time to answer before the caller's next step than in plain code.
-spec plain(behaviour(), term(), Found :: term(), term()) -> term().
plain(Behaviour, _, Pid, Request) when is_pid(Pid) ->
    Id = monitor(process, Pid, [{alias, demonitor}]),
    rewind_monitor:note(Id, Pid, Pid, [{alias, demonitor}]),
    rewind_poll:prepare(Behaviour),
    _ = erlang:send(Pid, message(Id, Request), [noconnect]),
    Id;
plain(Behaviour, Server, _, Request) ->
    Behaviour:send_request(Server, Request).

-spec message(Id :: reference(), Request :: term()) -> tuple().
message(Id, Request) ->
    {'$gen_call', {self(), [alias | Id]}, Request}.

-spec speculate(site(), behaviour(), term(), term()) -> term().
speculate(Site, Behaviour, Server, Request) ->
    Found = rewind_address:server(Server),
    Local = ?IS_LOCAL(Found),
    TakesPart =
        if
            Local -> rewind_callee:is_managed(Found) orelse not is_process_alive(Found);
            true -> rewind_remote:role(Found) =/= unknown
        end,
    case TakesPart of
        true ->
            Id = rewind_monitor:monitor(Site, process, Found, [{alias, demonitor}]),
            _ = rewind_send:send(Site, Found, message(Id, Request)),
            Id;
        false when Found =:= undefined ->
            Behaviour:send_request(Server, Request);
        false ->
            %% Held, it would never be answered.
            rewind_effects:report(Site, {send_request, Found}),
            rewind_send:let_through(Found),
            plain(Behaviour, Server, Found, Request)
    end.

-spec wait_response(site(), original()) -> term().
wait_response(Site, Original) ->
    await(Site, Original, fun(_) -> ok end).

-spec receive_response(site(), original()) -> term().
receive_response(Site, {Behaviour, _, _} = Original) ->
    await(Site, Original, fun
        ({one, Id}) -> abandon(Site, Id);
        ({any, Collection, _}) ->
            lists:foreach(fun({Id, _}) -> abandon(Site, Id) end, Behaviour:reqids_to_list(Collection))
    end).

-spec await(site(), original(), OnTimeout :: fun((requests()) -> ok)) -> term().
await(Site, {Behaviour, _, Arguments} = Original, OnTimeout) ->
    {Requests, Timeout} =
        case Arguments of
            [Id] -> {{one, Id}, infinity};
            [Id, Given] -> {{one, Id}, timeout(Given)};
            [Collection, Given, Delete] -> {{any, Collection, Delete}, timeout(Given)}
        end,
    case Timeout =/= invalid andalso is_valid(Behaviour, Requests) andalso not is_empty(Behaviour, Requests) of
        true ->
            Match = fun(Message) -> is_response(Behaviour, Message, Requests) end,
            Then = fun
                (?TIMEOUT) ->
                    OnTimeout(Requests),
                    timeout;
                (Message) ->
                    response(Site, Behaviour, Message, Requests)
            end,
            case Timeout =:= 0 andalso rewind_poll:finds_nothing(Match) of
                true ->
                    rewind_receive:introduce(),
                    Then(?TIMEOUT);
                false ->
                    rewind_stack:bind(fun() -> rewind_receive:wait(Match, Timeout) end, Then)
            end;
        false ->
            original(Original)
    end.

-spec timeout(term()) -> timeout() | invalid.
timeout({abs, Time}) when is_integer(Time) -> timeout(max(0, Time - erlang:monotonic_time(millisecond)));
timeout(Time) when ?IS_TIMEOUT(Time) -> Time;
timeout(_) -> invalid.

-spec check_response(site(), original()) -> term().
check_response(Site, {Behaviour, _, [Message | Rest]} = Original) ->
    Requests =
        case Rest of
            [Id] -> {one, Id};
            [Collection, Delete] -> {any, Collection, Delete}
        end,
    case is_valid(Behaviour, Requests) andalso is_response(Behaviour, Message, Requests) of
        true -> response(Site, Behaviour, Message, Requests);
        false -> original(Original)
    end.

-spec response(site(), behaviour(), term(), requests()) -> term().
response(Site, Behaviour, {[alias | Id], Reply}, Requests) ->
    _ = rewind_monitor:demonitor(Site, Id, [flush]),
    case look_up(Behaviour, Id, Requests) of
        {_, Label, Collection} -> {{reply, Reply}, Label, Collection};
        _ -> {reply, Reply}
    end;
response(_, Behaviour, Down, Requests) ->
    check(Behaviour, Down, Requests).

-spec is_response(behaviour(), term(), requests()) -> boolean().
is_response(Behaviour, {[alias | Id], _}, Requests) -> is_tuple(look_up(Behaviour, Id, Requests));
is_response(Behaviour, {'DOWN', Id, _, _, _}, Requests) -> is_tuple(look_up(Behaviour, Id, Requests));
is_response(_, _, _) -> false.

%% A collection is opaque. Checking a failure finds a request in it without removing the monitor.
-spec look_up(behaviour(), term(), requests()) -> term().
look_up(Behaviour, Id, Requests) ->
    check(Behaviour, {'DOWN', Id, process, none, none}, Requests).

-spec check(behaviour(), term(), requests()) -> term().
check(Behaviour, Message, {one, Id}) -> Behaviour:check_response(Message, Id);
check(Behaviour, Message, {any, Collection, Delete}) -> Behaviour:check_response(Message, Collection, Delete).

-spec is_valid(behaviour(), {one, term()} | {any, term(), term()}) -> boolean().
is_valid(Behaviour, Requests) ->
    try check(Behaviour, none, Requests) of
        _ -> true
    catch
        error:_ -> false
    end.

-spec is_empty(behaviour(), requests()) -> boolean().
is_empty(Behaviour, Requests) ->
    check(Behaviour, none, Requests) =:= no_request.

%% Until the step is stable the alias is only masked, and lets a late reply in.
-spec abandon(site(), reference()) -> ok.
abandon(Site, Id) ->
    _ = rewind_monitor:demonitor(Site, Id, [flush]),
    case rewind_effects:begin_change() of
        true -> rewind_history:add_effect(none, fun() -> rewind_discard:request(Id) end);
        false -> rewind_discard:request(Id)
    end.

-spec abcast(site(), original()) -> abcast.
abcast(_, {_, _, Arguments} = Original) ->
    case not ?IS_IDLE andalso with_nodes(Arguments) of
        {Nodes, Name, Request, _} ->
            _ = [rewind_send:send({Name, Node}, {'$gen_cast', Request}) || Node <- Nodes],
            abcast;
        _ ->
            original(Original)
    end.

-spec multi_call(site(), original()) -> term().
multi_call(Site, {_, _, Arguments} = Original) ->
    case with_nodes(Arguments) of
        {Nodes, Name, Request, Timeout} when ?IS_TIMEOUT(Timeout) ->
            case rewind_effects:begin_change() of
                true ->
                    Deadline =
                        if
                            Timeout =:= infinity -> infinity;
                            true -> {abs, erlang:monotonic_time(millisecond) + Timeout}
                        end,
                    Requests = [{Node, request(Site, gen_server, {Name, Node}, Request)} || Node <- Nodes],
                    gather(Site, Requests, Deadline, [], []);
                false ->
                    original(Original)
            end;
        _ ->
            original(Original)
    end.

-spec gather(site(), [{node(), term()}], term(), [{node(), term()}], [node()]) -> term().
gather(_, [], _, Replies, Bad) ->
    {Replies, Bad};
gather(Site, [{Node, Id} | Rest], Deadline, Replies, Bad) ->
    rewind_stack:bind(fun() -> receive_response(Site, {gen_server, receive_response, [Id, Deadline]}) end, fun
        ({reply, Reply}) -> gather(Site, Rest, Deadline, [{Node, Reply} | Replies], Bad);
        (_) -> gather(Site, Rest, Deadline, Replies, [Node | Bad])
    end).

-spec with_nodes([term()]) -> {[node()], atom(), Request :: term(), Timeout :: term()} | invalid.
with_nodes([Name, Request]) ->
    with_nodes([[node() | nodes()], Name, Request]);
with_nodes([Nodes, Name, Request]) ->
    with_nodes([Nodes, Name, Request, infinity]);
with_nodes([Nodes, Name, Request, Timeout]) when length(Nodes) >= 0, is_atom(Name) ->
    case lists:all(fun is_atom/1, Nodes) of
        true -> {Nodes, Name, Request, Timeout};
        false -> invalid
    end;
with_nodes(_) ->
    invalid.

-spec original(original()) -> term().
original({Behaviour, Function, Arguments}) ->
    apply(Behaviour, Function, Arguments).
