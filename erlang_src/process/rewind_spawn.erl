%% @private
%% @doc Spawning. An idle process spawns the plain way. A speculative one's child waits until the
%% engine knows it, and starts in a context so that it can be run again.
-module(rewind_spawn).

-export([spawn/2, target/1, own/1, claim_children/1, adopt/1, adopt/2, begin_at/3, vanish/0]).

-compile({no_auto_import, [spawn/2]}).

-include("../rewind_runtime.hrl").

-type site() :: rewind_effects:site().
-type spawned() :: pid() | {pid(), reference()}.

%% @doc Any of the spawn functions of `erlang' and `proc_lib'.
-spec spawn(site(), {erlang | proc_lib, atom(), list()}) -> spawned().
spawn(Site, {Module, Function, Arguments}) ->
    Spawned =
        case get(?STATE) of
            #state{untracked = false} ->
                {What, Options} = split(Function, Arguments),
                start(Site, Module, Function, Arguments, target(What), Options);
            _ ->
                plain(Module, Function, Arguments)
        end,
    case Spawned of
        {Pid, Monitor} ->
            rewind_monitor:note(Monitor, Pid, Pid, lists:append([Given || {monitor, Given} <- element(2, split(Function, Arguments))]));
        _ ->
            ok
    end,
    _ = [
        rewind_link:note_options(if is_pid(Spawned) -> Spawned; true -> element(1, Spawned) end, Given)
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

-spec start(site(), erlang | proc_lib, atom(), list(), target(), term()) -> spawned().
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
    ?RECORD(at(Site)),
    case rewind_history:step(effect) of
        stable ->
            apply(Module, Function, Arguments);
        ok ->
            {Parent, Go} = {self(), make_ref()},
            Spawned = Module:spawn_opt(fun() -> child(Parent, Go, Body, [InitialCall || Module =:= proc_lib]) end, Options),
            Child = if is_pid(Spawned) -> Spawned; true -> element(1, Spawned) end,
            Child ! {Go, own(Spawned)},
            Spawned
    end.

-type target() :: {fun(() -> term()), mfa()} | {remote, node(), What :: list()} | invalid.

-spec target(list()) -> target().
target([Fun]) when is_function(Fun, 0) ->
    {{module, M}, {name, F}} = {erlang:fun_info(Fun, module), erlang:fun_info(Fun, name)},
    {Fun, {M, F, 0}};
target([M, F, A]) when is_atom(M), is_atom(F), length(A) >= 0 ->
    {fun() -> apply(M, F, A) end, {M, F, length(A)}};
target([Node | What]) when Node =:= node(), length(What) rem 2 =:= 1 ->
    target(What);
target([Node | What]) when is_atom(Node), length(What) rem 2 =:= 1 ->
    case target(What) of
        {_, _} -> {remote, Node, What};
        _ -> invalid
    end;
target(_) ->
    invalid.

%% @doc Makes a process that the caller has just started a spawn of its present step.
-spec own(spawned()) -> rewind_nif:point() | none.
own({Child, Monitor}) ->
    rewind_history:add_effect(fun() -> rewind_monitor:remove(Monitor) end, none),
    own(Child);
own(Child) ->
    rewind_history:add_effect(fun() -> rewind_link:sever(Child) end, none),
    case rewind_engine:run({spawned, Child}) of
        rewound ->
            rewind_history:absorb(),
            rewind_reaper:kill([Child]),
            rewind_history:guard(),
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
        rewind_history:step({claim, Child, Root})
     || is_pid(Root), node(Root) =:= node(), rewind_nif:is_engaged(Root), Child <- descendants(Root), rewind_nif:is_engaged(Child)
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
            begin_at(bottom, Point, Body);
        {'DOWN', Monitor, _, _, _} ->
            %% The parent was killed in the middle of a speculative step.
            vanish()
    end.

%% @doc Makes the caller a spawn of its parent, which is blocked until it has started.
-spec adopt(pid()) -> rewind_nif:point() | none.
adopt(Parent) ->
    adopt(Parent, none).

-spec adopt(pid(), rewind_proc_lib:ticket()) -> rewind_nif:point() | none.
adopt(Parent, Ticket) ->
    put(?STARTING, {Parent, Ticket}),
    case rewind_nif:is_engaged(Parent) andalso rewind_engine:run({adopt, Parent}) of
        rewound -> vanish();
        Point when is_integer(Point) -> Point;
        _ -> none
    end.

%% @doc Runs the first code of a process, from its first restore point if it has one.
-spec begin_at(bottom | entry | server, rewind_nif:point() | none, fun(() -> term())) -> term().
begin_at(Kind, Point, Body) ->
    rewind_context:run(Kind, fun(Place) ->
        _ = Point =:= none orelse rewind_history:add_point(Point, Place, fun(_) -> rewind_purge:check(Body), Body() end, none),
        _ = Point =:= none orelse rewind_record:enlist(),
        Body()
    end).

%% @doc Ends a process whose spawn is undone, without a signal to its links or a crash report.
-spec vanish() -> no_return().
vanish() ->
    {links, Links} = process_info(self(), links),
    rewind_registry:leave(Links),
    _ = [unlink(Pid) || Pid <- Links, is_pid(Pid), not rewind_reaper:is_child(Pid, self())],
    rewind_proc_lib:release_parent({error, {rewind, rolled_back}}),
    exit(self(), kill),
    exit(killed).
