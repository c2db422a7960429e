%% @private
%% @doc What a speculative process does with other nodes, and what an operator sees of them.
-module(rewind_cluster).

-export([send/3, send_global/3, reply/3, call/4, let_through/1, spawn/4, role/1, gone/2, announce_end/2, names/1, is_remote/1, node_of/1]).
-export([child/4]).
-export([info/2, in_doubt/0, resolve/2, ask/1]).
-export_type([remote/0, kind/0, exported/0, question/0]).

-compile({no_auto_import, [spawn/4]}).

-include("../rewind_runtime.hrl").

-type remote() :: pid() | {atom(), node()} | reference().
-type kind() :: tell | ask | call | urgent_call | notice | spawn | let_through.
%% After `stable' the caller does the plain thing.
-type exported() :: ok | needless | stable | outsider | unreachable.

-type question() ::
    stats
    | {open | work, node()}
    | {closed | next_packet, node(), Session :: non_neg_integer()}
    | {accept, node(), Session :: non_neg_integer(), binary(), [rewind_inbound:inbound()]}
    | {admit, pid(), rewind_nif:post_id(), Must :: boolean()}
    | {notice, node(), notice, rewind_inbound:body(), Ended :: pid()}
    | {resolve, node(), Commit :: boolean()}
    | {info, reference()}.

-spec ask(question()) -> term().
ask(Question) ->
    rewind_engine:ask({cluster, Question}).

-spec is_remote(term()) -> boolean().
is_remote({Name, Node}) -> is_atom(Name) andalso is_atom(Node) andalso Node =/= node();
is_remote(To) -> (is_pid(To) orelse is_reference(To)) andalso node(To) =/= node().

%% @doc What the engine of its node takes a process for. It costs a round trip. A process that
%% cannot be reached is `gone', and whatever is sent to it is tracked or dropped.
-spec role(term()) -> server | receiver | unknown | gone.
role(To) ->
    Node = is_remote(To) andalso is_alive() andalso node_of(To),
    case Node =/= false andalso rewind_carrier:connect(Node) of
        managed ->
            try
                erpc:call(Node, rewind_inbound, role, [there(To)])
            catch
                error:{erpc, noconnection} -> gone
            end;
        unreachable ->
            gone;
        _ ->
            unknown
    end.

-spec node_of(remote()) -> node().
node_of({_, Node}) -> Node;
node_of(To) -> node(To).

-spec send(remote(), tell | ask, term()) -> exported().
send(To, Intent, Message) ->
    export(node_of(To), Intent, {send, there(To), Message}).

-spec send_global(rewind_effects:site(), term(), term()) -> pid().
send_global(_, Name, Message) ->
    case get(?STATE) =/= undefined andalso global:whereis_name(Name) of
        Pid when is_pid(Pid) ->
            _ = rewind_ended:has_ended(Pid) andalso exit({badarg, {Name, Message}}),
            _ = rewind_send:send(Pid, Message),
            Pid;
        _ ->
            global:send(Name, Message)
    end.

-spec reply(pid(), Alias :: reference(), term()) -> exported().
reply(To, Alias, Message) ->
    export(node(To), tell, {reply, To, Alias, Message}).

%% @doc If the callee turns out to be an outsider, the reply is ?OUTSIDER and it has not been called.
%% One that could spend half of its timeout in the callee's queue does not queue.
-spec call(remote(), Alias :: reference(), term(), timeout()) -> exported().
call(To, Alias, Message, Timeout) ->
    export(node_of(To), if Timeout < 4 * ?LAST_REMOTE_LOOK -> urgent_call; true -> call end, {call, there(To), Alias, Message}).

%% @doc A callee is down. If its node is, returns once that has rolled back what it has to.
-spec gone(remote(), Reason :: term()) -> ok.
gone(To, Reason) ->
    case Reason =:= noconnection andalso rewind_state:is_speculative() of
        true -> rewind_carrier:await_end(node_of(To));
        false -> ok
    end.

-spec there(remote()) -> pid() | atom() | reference().
there({Name, _}) -> Name;
there(To) -> To.

-spec export(node(), kind(), rewind_inbound:body()) -> exported().
export(Node, Kind, Body) ->
    case rewind_history:step({export, Node, Kind, Body}) of
        no_session ->
            case is_alive() andalso rewind_carrier:connect(Node) of
                managed -> export(Node, Kind, Body);
                false -> unreachable;
                Standing -> Standing
            end;
        Result ->
            Result
    end.

%% @doc Returns once an outsider on another node has what this process has posted to it.
-spec let_through(term()) -> ok.
let_through(To) ->
    case is_remote(To) of
        true -> let_through(To, node_of(To));
        false -> ok
    end.

-spec let_through(remote(), node()) -> ok.
let_through(To, Node) ->
    Monitor = monitor(process, rewind_carrier:name(Node), [{alias, demonitor}]),
    _ =
        rewind_engine:run({export, Node, let_through, {let_through, there(To), Monitor}}) =:= ok andalso
            receive
                {Monitor, done} -> ok;
                {'DOWN', Monitor, _, _, _} -> ok
            end,
    demonitor(Monitor, [flush]),
    receive
        {Monitor, done} -> ok
    after 0 -> ok
    end.

%% @doc Spawns on another node, as a step of the caller's. With an atom, nothing has been done.
-spec spawn(erlang | proc_lib, node(), What :: list(), Options :: term()) -> pid() | {pid(), reference()} | plain | outsider.
spawn(Module, Node, What, Options) ->
    case rewind_effects:begin_change() andalso is_alive() andalso rewind_carrier:connect(Node) of
        false ->
            plain;
        outsider ->
            outsider;
        _ ->
            %% If the node cannot be reached this fails as the plain spawn does, or the child never starts.
            Go = make_ref(),
            Spawned = Module:spawn_opt(Node, ?MODULE, child, [self(), Go, Module, What], Options),
            {Child, Monitors} = case Spawned of {Pid, Monitor} -> {Pid, [Monitor]}; _ -> {Spawned, []} end,
            Forget = fun() -> rewind_link:sever(Child), lists:foreach(fun rewind_monitor:remove/1, Monitors) end,
            rewind_history:add_effect(Forget, none),
            _ = node(Child) =:= Node andalso start(Child, Go),
            Spawned
    end.

-spec start(pid(), reference()) -> term().
start(Child, Go) ->
    case rewind_engine:run({export, node(Child), spawn, {spawn, Child, Go}}) of
        ok ->
            ok;
        stable ->
            rewind_history:absorb(),
            Child ! {Go, none};
        rewound ->
            Child ! {Go, never},
            rewind_history:sync();
        no_session ->
            Child ! {Go, lost}
    end.

%% @doc The first code of a process that a speculative one has spawned from another node.
-spec child(pid(), reference(), erlang | proc_lib, list()) -> term().
child(Parent, Go, Module, What) ->
    {Body, InitialCall} = rewind_spawn:target(What),
    _ = Module =:= proc_lib andalso put('$initial_call', InitialCall),
    Monitors = [monitor(process, Watched) || Watched <- [Parent, rewind_carrier:name(node(Parent))]],
    receive
        {Go, never} ->
            rewind_spawn:vanish();
        {Go, lost} ->
            exit(noconnection);
        {Go, Point} ->
            _ = [demonitor(Monitor, [flush]) || Monitor <- Monitors],
            rewind_spawn:begin_at(bottom, Point, Body);
        {'DOWN', Monitor, _, _, _} when Monitor =:= hd(Monitors) ->
            rewind_spawn:vanish();
        {'DOWN', Monitor, _, _, _} when [Monitor] =:= tl(Monitors) ->
            exit(noconnection)
    end.

%% @doc Tells the watchers on other nodes that the caller has ended speculatively. A node without a
%% session has nothing speculative that waits for it, and hears once the end is stable.
-spec announce_end([pid() | port() | reference()], Reason :: term()) -> ok.
announce_end(Watchers, Reason) ->
    Abroad = lists:usort([Pid || Pid <- Watchers, is_pid(Pid), node(Pid) =/= node()]),
    _ = [rewind_engine:run({export, node(Pid), notice, {notice, Pid, {names(self()), Reason}}}) || Pid <- Abroad],
    ok.

%% @doc What other nodes may know a local process as.
-spec names(pid()) -> [pid() | {atom(), node()}, ...].
names(Pid) ->
    [Pid | [{Name, node()} || {registered_name, Name} <- [process_info(Pid, registered_name)]]].

%% @doc Completes the info of an unsettled checkpoint. The engine numbers its proxies with integers.
-spec info(reference(), map()) -> rewind:info().
info(Resource, #{owner := Owner, participants := Participants} = Local) ->
    Known = Local#{participants := [Pid || Pid <- Participants, is_pid(Pid)]},
    Info = if is_pid(Owner) -> Known; true -> maps:without([owner, label, attempt], Known) end,
    case ask({info, Resource}) of
        {Origin, Nodes, Decider} ->
            Fields =
                [{origin, binary_to_atom(Origin)} || is_binary(Origin)] ++
                    [{nodes, [binary_to_atom(Node) || Node <- Nodes]} || Nodes =/= []] ++
                    [{in_doubt, binary_to_atom(Decider)} || is_binary(Decider)],
            maps:merge(Info, maps:from_list(Fields));
        stable ->
            Info
    end.

-spec in_doubt() -> non_neg_integer().
in_doubt() ->
    element(1, ask(stats)).

-spec resolve(node(), commit | rollback) -> non_neg_integer().
resolve(Node, Outcome) ->
    Count = ask({resolve, Node, Outcome =:= commit}),
    rewind_carrier:work(''),
    Count.
