%% @private
%% @doc Gets rid of undone spawns. One that is parked leaves by itself. A busy one is killed, but
%% not while a link would carry that to a process that stays.
-module(rewind_reaper).

-export([await/2, await_laggards/0, reap/1, kill/1, is_child/2, is_restoring/1, is_calling_me/2]).

%% How long a rollback waits for busy processes to catch up with it.
-define(PATIENCE, 1000).
%% How often it yields to them before it starts to sleep.
-define(SPINS, 20).

-type laggard() :: {vanishing | restoring, pid()}.

%% @doc Waits until the undone spawns are gone and the others have undone their effects, so that the
%% owner finds names free and tables as they were.
-spec await(Vanished :: [pid()], Changed :: [pid() | rewind_nif:proxy()]) -> ok.
await([], []) ->
    ok;
await(Vanished, Changed) ->
    Deadline = rewind_receive:deadline(?PATIENCE),
    kill(Vanished, Deadline),
    lists:foreach(fun(Pid) -> await_restored(Pid, Deadline, 0) end, Changed).

%% @doc The same for a dependent that is about to be resumed, so that its replay does. It leaves the killing to others.
-spec await_laggards() -> ok.
await_laggards() ->
    case rewind_engine:run(laggard) of
        none -> ok;
        Laggard -> await_laggards(Laggard, rewind_receive:deadline(?PATIENCE), 0)
    end.

-spec await_laggards(laggard() | none, rewind_receive:deadline(), non_neg_integer()) -> ok.
await_laggards(none, _, _) ->
    ok;
await_laggards({_, Pid} = Laggard, Deadline, Round) ->
    Pass = fun(ForAll) ->
        ok = rewind_engine:run({pass_laggard, ForAll}),
        await_laggards(rewind_engine:run(laggard), Deadline, Round)
    end,
    case lags(Laggard) andalso {is_restoring(self()), is_blocked_on_me(Pid, Round)} of
        false -> Pass(true);
        %% Another rollback has come, which may make others wait for the caller. It waits again when it is resumed.
        {true, _} -> ok;
        {false, true} -> Pass(false);
        {false, false} ->
            case pause(Deadline, Round) of
                true -> await_laggards(Laggard, Deadline, Round + 1);
                false -> Pass(true)
            end
    end.

-spec lags(laggard()) -> boolean().
lags({restoring, Pid}) -> is_restoring(Pid);
lags({vanishing, Pid}) -> is_process_alive(Pid) orelse begin await_exit(Pid), false end.

-spec reap([pid()]) -> ok.
reap(Pids) ->
    kill(Pids, infinity).

-spec kill([pid()]) -> ok.
kill(Pids) ->
    kill(Pids, rewind_receive:deadline(?PATIENCE)).

-spec kill([pid()], rewind_receive:deadline()) -> ok.
kill(Pids, Deadline) ->
    kill(Pids -- [self()], maps:from_keys(Pids, true), Deadline, 0).

-spec kill([pid()], #{pid() => true}, rewind_receive:deadline(), non_neg_integer()) -> ok.
kill(Pids, Doomed, Deadline, Round) ->
    Linked = [{Pid, [Other || Other <- Links, is_pid(Other), not is_child(Other, Pid) orelse is_map_key(Other, Doomed), not rewind_registry:awaits_exit(Other, Pid)]}
     || Pid <- Pids, {links, Links} <- [process_info(Pid, links)]],
    Contained = lists:all(fun({_, Links}) -> lists:all(fun(Other) -> is_map_key(Other, Doomed) end, Links) end, Linked),
    {Killable, Spared} = lists:partition(fun({_, Links}) -> Contained orelse Links =:= [] end, Linked),
    _ = [exit(Pid, kill) || {Pid, _} <- Killable],
    lists:foreach(fun await_exit/1, Pids -- [Pid || {Pid, _} <- Spared]),
    case Spared =/= [] andalso pause(Deadline, Round) of
        true -> kill([Pid || {Pid, _} <- Spared], Doomed, Deadline, Round + 1);
        false -> ok
    end.

%% A process that is no longer alive may still hold its name and its tables.
-spec await_exit(pid()) -> ok.
await_exit(Pid) ->
    Monitor = monitor(process, Pid),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

%% @doc What an undone process has started and linked to goes with it, instrumented or not.
-spec is_child(pid(), Parent :: pid()) -> boolean().
is_child(Pid, Parent) ->
    node(Pid) =:= node() andalso process_info(Pid, parent) =:= {parent, Parent}.

-spec await_restored(pid() | rewind_nif:proxy(), rewind_receive:deadline(), non_neg_integer()) -> ok.
await_restored(Proxy, _, _) when is_integer(Proxy) ->
    rewind_hooks:expect();
await_restored(Pid, Deadline, Round) ->
    case is_restoring(Pid) andalso not is_blocked_on_me(Pid, Round) andalso pause(Deadline, Round) of
        true -> await_restored(Pid, Deadline, Round + 1);
        false -> ok
    end.

%% @doc Whether the process has yet to learn of a rollback, or to undo its effects.
-spec is_restoring(pid()) -> boolean().
is_restoring(Pid) ->
    rewind_engine:ask({restoring, Pid}) =:= true.

%% A call through uninstrumented code cannot be woken, and is not answered while the caller waits.
-spec is_blocked_on_me(pid(), Round :: non_neg_integer()) -> boolean().
is_blocked_on_me(Pid, Round) ->
    Round >= ?SPINS andalso is_calling_me(Pid, [gen]).

%% @doc Whether the process waits for the caller in one of these modules.
-spec is_calling_me(pid(), [module()]) -> boolean().
is_calling_me(Pid, Modules) ->
    case process_info(Pid, [current_function, monitors]) of
        [{_, {Module, _, _}}, {_, Monitors}] -> lists:member(Module, Modules) andalso lists:member({process, self()}, Monitors);
        _ -> false
    end.

-spec pause(rewind_receive:deadline(), non_neg_integer()) -> boolean().
pause(Deadline, Round) ->
    _ = if Round < ?SPINS -> erlang:yield(); true -> timer:sleep(min(rewind_receive:remaining(Deadline), 1 + Round div 50)) end,
    rewind_receive:remaining(Deadline) =/= 0.
