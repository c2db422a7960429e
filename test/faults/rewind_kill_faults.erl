%% One checkpoint, and a kill of one of its processes at every reduction of every step.
-module(rewind_kill_faults).

-include("rewind_faults.hrl").

-import(rewind_killer, [mark/2, note/2]).

-define(MARKS, [check, call, in_server, send, in_cell, spawn, hold, hook, close]).

owner_killed_at_each_step_case() -> sweep(owner).
server_killed_at_each_step_case() -> sweep(server).
plain_process_killed_at_each_step_case() -> sweep(cell).
child_killed_at_each_step_case() -> sweep(child).

sweep(Victim) ->
    %% Loading code blocks, which would end a sweep early.
    _ = [kill(Victim, Close, close, 2000) || Close <- [commit, rollback]],
    Kills = [sweep(Victim, Close, Mark, 1) || Close <- [commit, rollback], Mark <- ?MARKS],
    ?assertMatch(Fewest when Fewest > 10, lists:min(Kills)).

sweep(Victim, Close, Mark, Reductions) ->
    case outside(fun() -> kill(Victim, Close, Mark, Reductions) end) of
        true when Reductions < 3000 -> sweep(Victim, Close, Mark, Reductions + 1);
        _ -> Reductions
    end.

kill(Victim, Close, Mark, Reductions) ->
    Killer = rewind_killer:start(Mark, Reductions),
    World = #{server => log_server:start(), cell => cell:start(), outsider => outsider(), test => self()},
    #{server := Server, cell := Cell, outsider := Outsider} = World,
    Notes = ets:new(notes, [public, duplicate_bag]),
    log_server:put(Server, before),
    cell:put(Cell, before),
    Owner = spawn(fun() -> receive go -> tell(maps:get(test, World), {told, own(World, Notes, Killer, Close)}) end end),
    Children = fun() -> [Child || {child, Child} <- ets:lookup(Notes, child)] end,
    rewind_killer:aim(Killer, fun() ->
        maps:get(Victim, World#{owner => Owner, child => hd(Children() ++ [spawn(fun() -> ok end)])})
    end),
    Owner ! go,
    Within = rewind_killer:outcome(Killer),
    dead(Owner),
    Told = receive {told, Outcome} -> Outcome after 0 -> nothing end,
    spin(fun() ->
        maps:with([checkpoints, events, held], rewind:stats()) =:= #{checkpoints => 0, events => 0, held => 0}
    end),
    Logs = [log_server:read(Server) || Victim =/= server] ++ [cell:read(Cell) || Victim =/= cell],
    Stands = received(Outsider) =:= [held],
    Case = {Victim, Close, Mark, Reductions, Told},
    ?assert(lists:member({Close, Told, Stands}, allowed(Victim)), Case),
    %% The stable message that each received during the checkpoint is there, once, either way.
    Expected = [before] ++ [item || Stands] ++ [stable || ets:member(Notes, sent)],
    _ = [?assertEqual(Expected, Log, Case) || Log <- Logs],
    _ = Stands orelse lists:foreach(fun rewind_test:dead/1, Children()),
    Hooks = [{hook, if Stands -> on_commit; true -> on_rollback end}],
    _ = ets:member(Notes, hooked) andalso spin(fun() -> ets:lookup(Notes, hook) =:= Hooks end),
    _ = [exit(Pid, kill) || Pid <- [Server, Cell, Outsider | Children()]],
    Within.

%% How it was to be closed, what the owner was told, and whether its effects stand.
allowed(owner) -> [{commit, nothing, true}, {commit, nothing, false}, {rollback, nothing, false} | allowed(child)];
allowed(child) -> [{commit, ok, true}, {rollback, ok, false}];
allowed(_) -> [{commit, failed, false}, {rollback, failed, false} | allowed(child)].

own(#{server := Server, cell := Cell, outsider := Outsider}, Notes, Killer, Close) ->
    mark(check, Killer),
    T = rewind:check(),
    try
        mark(call, Killer),
        log_server:run(Server, fun(_, Log) -> mark(in_server, Killer), {reply, ok, Log ++ [item]} end),
        mark(send, Killer),
        Monitor = monitor(process, Cell),
        Cell ! {run, self(), Monitor, fun(Log) -> mark(in_cell, Killer), {ok, Log ++ [item]} end},
        receive {Monitor, ok} -> ok; {'DOWN', Monitor, _, _, Reason} -> exit(Reason) end,
        mark(stable, Killer),
        erlang:yield(),
        tell(Server, {'$gen_cast', {add, stable}}),
        tell(Cell, {add, stable}),
        note(Notes, {sent}),
        erlang:yield(),
        mark(spawn, Killer),
        spawn(fun() -> note(Notes, {child, self()}), receive never -> ok end end),
        erlang:yield(),
        mark(hold, Killer),
        Outsider ! held,
        mark(hook, Killer),
        rewind:on_rollback(fun() -> ets:insert(Notes, {hook, on_rollback}) end),
        rewind:on_commit(fun() -> ets:insert(Notes, {hook, on_commit}) end),
        note(Notes, {hooked}),
        mark(close, Killer),
        rewind:Close(T)
    catch
        exit:_ -> rewind:rollback(T), failed;
        error:{rewind, {rolled_back, lost}} -> rewind:rollback(T), failed
    end.

spin(Condition) ->
    spin(Condition, 50).

spin(Condition, 0) -> until(Condition);
spin(Condition, Spins) -> Condition() orelse (erlang:yield() andalso spin(Condition, Spins - 1)).
