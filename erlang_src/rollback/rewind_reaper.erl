%% @private
%% @doc Gets rid of undone spawns. One that is parked leaves by itself. A busy one is killed, but
%% not while a link would carry that to a process that stays.
-module(rewind_reaper).

-export([await/2, await_laggards/0, reap/1, kill/1, vanish/0, await_end/1, is_child/2, is_calling_me/2]).

%% How long a rollback waits for busy processes to catch up with it.
-define(PATIENCE, 1000).
%% How often it yields to them before it starts to sleep.
-define(SPINS, 20).
%% How often it looks at a process whose end is stable.
-define(LOOK, 5).

-type laggard() :: {vanishing | restoring, pid()}.

%% @doc Waits until the undone spawns are gone and the others have undone their effects, so that the
%% owner finds names free and tables as they were.
-spec await(Vanished :: [pid()], Changed :: [pid() | rewind_engine:proxy()]) -> ok.
await([], []) ->
    ok;
await(Vanished, Changed) ->
    Deadline = rewind_deadline:from_now(?PATIENCE),
    kill(Vanished, Deadline),
    lists:foreach(fun(Pid) -> await_restored(Pid, Deadline, 0) end, Changed).

%% @doc The same for a dependent that is about to be resumed, so that its replay does. It leaves the killing to others.
-spec await_laggards() -> ok.
await_laggards() ->
    case rewind_engine:laggard() of
        none -> ok;
        Laggard -> await_laggards(Laggard, rewind_deadline:from_now(?PATIENCE), 0)
    end.

-spec await_laggards(laggard() | none, rewind_deadline:t(), non_neg_integer()) -> ok.
await_laggards(none, _, _) ->
    ok;
await_laggards({_, Pid} = Laggard, Deadline, Round) ->
    Pass = fun(ForAll) ->
        ok = rewind_engine:pass_laggard(ForAll),
        await_laggards(rewind_engine:laggard(), Deadline, Round)
    end,
    case lags(Laggard) andalso {rewind_query:is_restoring(self()), is_blocked_on_me(Pid, Round)} of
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
lags({restoring, Pid}) -> rewind_query:is_restoring(Pid);
lags({vanishing, Pid}) -> is_process_alive(Pid) orelse begin await_exit(Pid), false end.

-spec reap([pid()]) -> ok.
reap(Pids) ->
    kill(Pids, infinity).

-spec kill([pid()]) -> ok.
kill(Pids) ->
    kill(Pids, rewind_deadline:from_now(?PATIENCE)).

-spec kill([pid()], rewind_deadline:t()) -> ok.
kill(Pids, Deadline) ->
    kill(Pids -- [self()], maps:from_keys(Pids, true), Deadline, 0).

-spec kill([pid()], #{pid() => true}, rewind_deadline:t(), non_neg_integer()) -> ok.
kill(Pids, Undone, Deadline, Round) ->
    IsExposed = fun(Other, Pid) ->
        is_pid(Other) andalso (not is_child(Other, Pid) orelse is_map_key(Other, Undone)) andalso
            not rewind_registry:awaits_exit(Other, Pid)
    end,
    Linked = [
        {Pid, [Other || Other <- Links, IsExposed(Other, Pid)]}
     || Pid <- Pids, {links, Links} <- [process_info(Pid, links)]
    ],
    Contained = lists:all(fun({_, Links}) -> lists:all(fun(Other) -> is_map_key(Other, Undone) end, Links) end, Linked),
    {Killable, Spared} = lists:partition(fun({_, Links}) -> Contained orelse Links =:= [] end, Linked),
    _ = [exit(Pid, kill) || {Pid, _} <- Killable],
    lists:foreach(fun await_exit/1, Pids -- [Pid || {Pid, _} <- Spared]),
    case Spared =/= [] andalso pause(Deadline, Round) of
        true -> kill([Pid || {Pid, _} <- Spared], Undone, Deadline, Round + 1);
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

-spec await_restored(pid() | rewind_engine:proxy(), rewind_deadline:t(), non_neg_integer()) -> ok.
await_restored(Proxy, _, _) when is_integer(Proxy) ->
    rewind_engine:expect_hooks();
await_restored(Pid, Deadline, Round) ->
    case rewind_query:is_restoring(Pid) andalso not is_blocked_on_me(Pid, Round) andalso pause(Deadline, Round) of
        true -> await_restored(Pid, Deadline, Round + 1);
        false -> ok
    end.

%% A call through uninstrumented code cannot be woken, and is not answered while the caller waits.
-spec is_blocked_on_me(pid(), Round :: non_neg_integer()) -> boolean().
is_blocked_on_me(Pid, Round) ->
    Round >= ?SPINS andalso is_calling_me(Pid, [gen]).

%% @doc Whether the process waits for the caller in one of these modules.
-spec is_calling_me(pid(), [module()]) -> boolean().
is_calling_me(Pid, Modules) ->
    case process_info(Pid, [current_function, monitors]) of
        [{_, {Module, _, _}}, {_, Monitors}] ->
            lists:member(Module, Modules) andalso lists:member({process, self()}, Monitors);
        _ -> false
    end.

-spec pause(rewind_deadline:t(), non_neg_integer()) -> boolean().
pause(Deadline, Round) ->
    _ =
        if
            Round < ?SPINS -> erlang:yield();
            true -> timer:sleep(min(rewind_deadline:remaining(Deadline), 1 + Round div 50))
        end,
    rewind_deadline:remaining(Deadline) =/= 0.

%% @doc Waits for a process that is on its way out, unless its `terminate' is slow or calls the caller.
-spec await_end(pid()) -> ok.
await_end(Pid) ->
    await_end(Pid, monitor(process, Pid), rewind_deadline:from_now(?PATIENCE)).

-spec await_end(pid(), reference(), rewind_deadline:t()) -> ok.
await_end(Pid, Monitor, Deadline) ->
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    after ?LOOK ->
        case rewind_deadline:remaining(Deadline) =:= 0 orelse is_calling_me(Pid, [gen, rewind_call]) of
            true ->
                demonitor(Monitor, [flush]),
                ok;
            false ->
                await_end(Pid, Monitor, Deadline)
        end
    end.

%% @doc Ends a process whose spawn is undone, without a signal to its links or a crash report.
-spec vanish() -> no_return().
vanish() ->
    {links, Links} = process_info(self(), links),
    rewind_registry:leave(Links),
    _ = [unlink(Pid) || Pid <- Links, is_pid(Pid), not is_child(Pid, self())],
    rewind_lifecycle:release_parent({error, {rewind, rolled_back}}),
    exit(self(), kill),
    exit(killed).
