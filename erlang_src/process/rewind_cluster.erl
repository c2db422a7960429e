%% @private
%% @doc Spawns on other nodes, and sends to global names. Other nodes call `child/4', whatever their version.
-module(rewind_cluster).

-export([spawn/4, child/4, send_global/3]).

-compile({no_auto_import, [spawn/4]}).

-include("../rewind_runtime.hrl").

-spec send_global(rewind_effects:site(), term(), term()) -> pid().
send_global(_, Name, Message) ->
    case not ?IS_IDLE andalso global:whereis_name(Name) of
        Pid when is_pid(Pid) ->
            _ = rewind_ended:has_ended(Pid) andalso exit({badarg, {Name, Message}}),
            _ = rewind_send:send(Pid, Message),
            Pid;
        _ ->
            global:send(Name, Message)
    end.

%% @doc Spawns on another node, as a step of the caller's. With an atom, nothing has been done.
-spec spawn(erlang | proc_lib, node(), What :: list(), Options :: term()) ->
    pid() | {pid(), reference()} | plain | outsider.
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
            Forget = fun() ->
                rewind_relink:sever(Child),
                lists:foreach(fun rewind_discard:remove_monitor/1, Monitors)
            end,
            rewind_history:add_effect(Forget, none),
            _ = node(Child) =:= Node andalso start(Child, Go),
            Spawned
    end.

-spec start(pid(), reference()) -> term().
start(Child, Go) ->
    case rewind_engine:export(node(Child), spawn, {spawn, Child, Go}) of
        ok ->
            ok;
        stable ->
            rewind_sync:absorb(),
            Child ! {Go, none};
        rewound ->
            Child ! {Go, never},
            rewind_sync:catch_up();
        no_session ->
            Child ! {Go, lost}
    end.

%% @doc The first code of a process that a speculative one has spawned from another node.
-spec child(pid(), reference(), erlang | proc_lib, list()) -> term().
child(Parent, Go, Module, What) ->
    {Body, InitialCall} = rewind_child:target(What),
    _ = Module =:= proc_lib andalso put('$initial_call', InitialCall),
    Monitors = [monitor(process, Watched) || Watched <- [Parent, rewind_carrier:name(node(Parent))]],
    receive
        {Go, never} ->
            rewind_reaper:vanish();
        {Go, lost} ->
            exit(noconnection);
        {Go, Point} ->
            _ = [demonitor(Monitor, [flush]) || Monitor <- Monitors],
            rewind_child:begin_at(bottom, Point, Body);
        {'DOWN', Monitor, _, _, _} when Monitor =:= hd(Monitors) ->
            rewind_reaper:vanish();
        {'DOWN', Monitor, _, _, _} when [Monitor] =:= tl(Monitors) ->
            exit(noconnection)
    end.
