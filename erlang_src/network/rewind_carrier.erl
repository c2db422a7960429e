%% @private
%% @doc A carrier takes the engine's packets to and from one other node, and lasts for one session.
%% Its partner is that node's carrier for this one. Each ends when it loses sight of the other, so
%% both nodes agree on which packets may have been lost.
-module(rewind_carrier).

-export([connect/1, find/1, name/1, dial/1, await_end/1, work/1]).
-export_type([standing/0]).

%% How many more packets it reads before it sends what they have led to.
-define(GATHER, 8).

-type standing() :: managed | outsider | unreachable.

-record(carrier, {
    node :: node(),
    session :: non_neg_integer(),
    partner :: pid(),
    %% Until the partner's first packet, nobody knows whether it speaks this version.
    greeted = false :: boolean()
}).

%% @doc Blocks until there is a session with the node, or it is known that there cannot be one.
-spec connect(node()) -> standing().
connect(Node) ->
    connect(Node, 0).

%% A carrier may have found a partner whose own session was just ending.
-spec connect(node(), non_neg_integer()) -> standing().
connect(Node, Pause) ->
    Carrier = find(Node),
    Monitor = monitor(process, Carrier, [{alias, demonitor}]),
    Carrier ! {standing, Monitor},
    receive
        {Monitor, Standing} ->
            demonitor(Monitor, [flush]),
            Standing;
        {'DOWN', Monitor, _, _, {shutdown, unreachable}} ->
            unreachable;
        {'DOWN', Monitor, _, _, _} ->
            timer:sleep(Pause),
            connect(Node, min(100, 2 * Pause + 1))
    end.

%% @doc The carrier for a node, started if need be. Other nodes call this, whatever their version.
-spec find(node()) -> pid().
find(Node) ->
    case whereis(name(Node)) of
        undefined ->
            ok = rewind_services:ensure_started(),
            start(Node);
        Carrier ->
            Carrier
    end.

%% @doc Does what the engine has asked for: reach a node, or with no name, do the work that it has put off.
-spec dial(binary()) -> pid().
dial(<<>>) -> detach(fun() -> work('') end);
dial(Name) -> detach(fun() -> start(binary_to_atom(Name)) end).

%% @doc After a connection is lost, returns once the engine has acted on that.
-spec await_end(node()) -> ok.
await_end(Node) ->
    Monitor = monitor(process, name(Node), [{alias, demonitor}]),
    %% Only a session that has begun since can answer this.
    {name(Node), node()} ! {echo, Monitor},
    receive
        {Monitor, _} -> demonitor(Monitor, [flush]);
        {'DOWN', Monitor, _, _, _} -> true
    after 1000 -> demonitor(Monitor, [flush])
    end,
    receive
        {Monitor, _} -> ok
    after 0 -> ok
    end.

-spec name(node()) -> atom().
name(Node) ->
    list_to_atom(lists:sublist("rewind " ++ atom_to_list(Node), 255)).

-spec start(node()) -> pid().
start(Node) ->
    Carrier = detach(fun() -> receive go -> init(Node) end end),
    try register(name(Node), Carrier) of
        true ->
            Carrier ! go,
            Carrier
    catch
        error:badarg ->
            exit(Carrier, kill),
            case whereis(name(Node)) of
                undefined -> start(Node);
                Other -> Other
            end
    end.

%% Whichever application its starter belongs to, stopping that must not kill it.
-spec detach(fun(() -> term())) -> pid().
detach(Fun) ->
    spawn(fun() -> group_leader(whereis(init), self()), Fun() end).

-spec init(node()) -> no_return().
init(Node) ->
    Session = rewind_query:open_session(Node),
    Self = self(),
    _ = detach(fun() ->
        Monitor = monitor(process, Self),
        receive {'DOWN', Monitor, _, _, _} -> close(Node, Session) end
    end),
    _ = monitor(process, rewind_sup),
    work(Node),
    try erpc:call(Node, ?MODULE, find, [node()]) of
        Partner ->
            _ = monitor(process, Partner),
            serve(flush(#carrier{node = Node, session = Session, partner = Partner}))
    catch
        error:{erpc, noconnection} ->
            stop(Node, Session, unreachable);
        error:{exception, undef, [{?MODULE, find, _, _} | _]} ->
            stand_aside(Node, Session);
        _:Reason ->
            logger:warning("Rewind cannot be started on ~p, which is therefore an outsider: ~0tP", [Node, Reason, 12]),
            stand_aside(Node, Session)
    end.

-spec serve(#carrier{}) -> no_return().
serve(#carrier{node = Node, session = Session, partner = Partner, greeted = Greeted} = Carrier) ->
    receive
        {packet, Partner, Bytes, Bodies} ->
            gather(accept(Bytes, Bodies, Carrier), ?GATHER);
        work ->
            gather(Carrier, ?GATHER);
        {admit, To, Id, Period} ->
            _ = rewind_inbound:admit(To, Id, Period),
            serve(Carrier);
        {standing, Alias} when Greeted ->
            Alias ! {Alias, managed},
            serve(Carrier);
        {echo, Alias} when is_reference(Alias) ->
            {To, Message} = if node(Alias) =:= Node -> {Alias, {Alias, ok}}; true -> {Partner, {echo, Alias}} end,
            _ = erlang:send(To, Message, [noconnect]),
            serve(Carrier);
        {'DOWN', _, process, _, _} ->
            stop(Node, Session, lost);
        {packet, _, _, _} ->
            %% Its sender has paired with this carrier by mistake, and finds out when either ends.
            serve(Carrier);
        Other when Greeted ->
            logger:warning("a malformed packet from ~p is refused: ~0tP", [Node, Other, 8]),
            serve(Carrier)
    end.

%% A packet costs far more than a frame, so whoever is ready to run gets to add to this one.
-spec gather(#carrier{}, non_neg_integer()) -> no_return().
gather(#carrier{partner = Partner} = Carrier, More) ->
    erlang:yield(),
    receive
        {packet, Partner, Bytes, Bodies} when More > 0 -> gather(accept(Bytes, Bodies, Carrier), More - 1)
    after 0 -> serve(flush(Carrier))
    end.

-spec accept(term(), term(), #carrier{}) -> #carrier{}.
accept(Bytes, Bodies, #carrier{node = Node, session = Session, greeted = Greeted} = Carrier) ->
    {Packet, Inbound, Answers} =
        case is_binary(Bytes) andalso rewind_inbound:resolve(Bodies) of
            {ok, Resolved, Due} -> {Bytes, Resolved, Due};
            _ when is_binary(Bytes), not Greeted -> {Bytes, [], []};
            _ -> {<<>>, [], []}
        end,
    case rewind_query:accept(Node, Session, Packet, Inbound) of
        ok ->
            work(Node),
            rewind_relay:send(Answers),
            Carrier#carrier{greeted = true};
        closed ->
            stop(Node, Session, lost);
        _ when Greeted ->
            Carrier;
        _ ->
            stand_aside(Node, Session)
    end.

%% @doc Has the engine do the work that it has put off, and handle what has been accepted from the node.
-spec work(node()) -> ok.
work(Node) ->
    work(Node, rewind_query:work(Node)).

-spec work(node(), {ok | retry | heavy, [rewind_inbound:errand()]}) -> ok.
work(Node, {Progress, Errands}) ->
    lists:foreach(fun(Errand) -> rewind_inbound:run(Node, Errand) end, Errands),
    case Progress of
        ok -> ok;
        %% It may be waiting for a worker, and there are none once the application has stopped.
        retry -> _ = erlang:yield() andalso is_pid(whereis(rewind_sup)) andalso work(Node), ok;
        heavy -> work(Node, rewind_query:work_dirty(Node))
    end.

-spec flush(#carrier{}) -> #carrier{}.
flush(#carrier{node = Node, session = Session, partner = Partner} = Carrier) ->
    case rewind_query:next_packet(Node, Session) of
        none ->
            Carrier;
        {Bytes, Bodies} ->
            %% A new connection would carry it past packets that the old one has lost.
            _ = erlang:send(Partner, {packet, self(), Bytes, Bodies}, [noconnect]),
            flush(Carrier)
    end.

%% The node has no Rewind, or none that this one can talk to, until it is connected anew.
-spec stand_aside(node(), non_neg_integer()) -> no_return().
stand_aside(Node, Session) ->
    close(Node, Session),
    monitor_node(Node, true),
    stand_aside().

-spec stand_aside() -> no_return().
stand_aside() ->
    receive
        {Question, Alias} when Question =:= standing; Question =:= echo -> Alias ! {Alias, outsider};
        {nodedown, _} -> exit(normal);
        {'DOWN', _, process, _, _} -> exit(normal);
        _ -> ok
    end,
    stand_aside().

-spec stop(node(), non_neg_integer(), lost | unreachable) -> no_return().
stop(Node, Session, Why) ->
    close(Node, Session),
    exit({shutdown, Why}).

-spec close(node(), non_neg_integer()) -> ok.
close(Node, Session) ->
    ok = rewind_query:close_session(Node, Session),
    work('').
