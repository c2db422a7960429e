%% @private
%% @doc Spawning. An idle process spawns the plain way. A speculative one's child waits until the
%% engine knows it, and starts in a context so that it can be run again.
-module(rewind_spawn).

-export([spawn/2, own/1, claim_children/1]).

-compile({no_auto_import, [spawn/2]}).

-include("../rewind_runtime.hrl").

-type site() :: rewind_effects:site().
-type spawned() :: pid() | {pid(), reference()}.

%% @doc Any of the spawn functions of `erlang' and `proc_lib'.
-spec spawn(site(), {erlang | proc_lib, atom(), list()}) -> spawned().
spawn(Site, {Module, Function, Arguments}) ->
    Spawned =
        case not ?IS_IDLE andalso rewind_course:is_tracked() of
            true ->
                {What, Options} = split(Function, Arguments),
                start(Site, Module, Function, Arguments, rewind_child:target(What), Options);
            false ->
                plain(Module, Function, Arguments)
        end,
    case Spawned of
        {Pid, Monitor} ->
            {_, All} = split(Function, Arguments),
            rewind_monitor:note(Monitor, Pid, Pid, lists:append([Given || {monitor, Given} <- All]));
        _ ->
            ok
    end,
    _ = [
        rewind_link_notes:set_options(if is_pid(Spawned) -> Spawned; true -> element(1, Spawned) end, Given)
     || Function =:= spawn_opt, {link, Given} <- lists:last(Arguments)
    ],
    Spawned.

-spec plain(erlang | proc_lib, atom(), list()) -> spawned().
plain(erlang, spawn, [Fun]) -> erlang:spawn(Fun);
plain(erlang, spawn_link, [Fun]) -> erlang:spawn_link(Fun);
plain(Module, Function, Arguments) -> apply(Module, Function, Arguments).

%% What to run, and the options that the call stands for.
-spec split(atom(), list()) -> {list(), term()}.
split(spawn, What) -> {What, []};
split(spawn_link, What) -> {What, [link]};
split(spawn_monitor, What) -> {What, [monitor]};
split(spawn_opt, Arguments) -> {lists:droplast(Arguments), lists:last(Arguments)}.

-spec start(site(), erlang | proc_lib, atom(), list(), rewind_child:target(), term()) -> spawned().
start(Site, Module, Function, Arguments, {remote, Node, What}, Options) ->
    case rewind_cluster:spawn(Module, Node, What, Options) of
        Plain when is_atom(Plain) ->
            _ = Plain =:= outsider andalso rewind_effects:report(Site, {Module, Function, length(Arguments)}),
            apply(Module, Function, Arguments);
        Spawned ->
            Spawned
    end;
start(_, Module, Function, Arguments, invalid, _) ->
    apply(Module, Function, Arguments);
start(Site, Module, Function, Arguments, {Body, InitialCall}, Options) ->
    ?RECORD(rewind_record:at(Site)),
    case rewind_sync:step(fun rewind_engine:effect/0) of
        stable ->
            apply(Module, Function, Arguments);
        ok ->
            {Parent, Go} = {self(), make_ref()},
            Spawned =
                Module:spawn_opt(fun() -> child(Parent, Go, Body, [InitialCall || Module =:= proc_lib]) end, Options),
            Child = if is_pid(Spawned) -> Spawned; true -> element(1, Spawned) end,
            Child ! {Go, own(Spawned)},
            Spawned
    end.

%% @doc Makes a process that the caller has just started a spawn of its present step.
-spec own(spawned()) -> rewind_engine:point() | none.
own({Child, Monitor}) ->
    rewind_history:add_effect(fun() -> rewind_discard:remove_monitor(Monitor) end, none),
    own(Child);
own(Child) ->
    rewind_history:add_effect(fun() -> rewind_relink:sever(Child) end, none),
    case rewind_engine:spawned(Child) of
        rewound ->
            rewind_sync:absorb(),
            rewind_reaper:kill([Child]),
            rewind_sync:guard(),
            none;
        Point when is_integer(Point) ->
            Point;
        _ ->
            none
    end.

%% @doc The caller is about to end a process. If that is a speculative spawn, so is the tree under it,
%% though the engine has not seen an uninstrumented supervisor start its children.
-spec claim_children(term()) -> ok.
claim_children(Root) ->
    _ = [
        rewind_sync:step(fun() -> rewind_engine:claim(Child, Root) end)
     || ?IS_LOCAL(Root), rewind_query:is_engaged(Root), Child <- descendants(Root), rewind_query:is_engaged(Child)
    ],
    ok.

-spec descendants(pid()) -> [pid()].
descendants(Parent) ->
    [
        Pid
     || {links, Links} <- [process_info(Parent, links)],
        Child <- Links,
        is_pid(Child),
        rewind_reaper:is_child(Child, Parent),
        Pid <- [Child | descendants(Child)]
    ].

-spec child(pid(), reference(), fun(() -> term()), [mfa()]) -> term().
child(Parent, Go, Body, InitialCall) ->
    _ = [put('$initial_call', Call) || Call <- InitialCall],
    Monitor = monitor(process, Parent),
    receive
        {Go, Point} ->
            demonitor(Monitor, [flush]),
            rewind_child:begin_at(bottom, Point, Body);
        {'DOWN', Monitor, _, _, _} ->
            %% The parent was killed in the middle of a speculative step.
            rewind_reaper:vanish()
    end.
