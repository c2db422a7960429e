%% @private
%% @doc `on_commit' and `on_rollback'. The engine keeps the funs, so that they outlive a kill.
-module(rewind_hooks).

-export([add/2, expect/0, await/0, run_apart/1]).

-include("../rewind_runtime.hrl").

-spec add(on_commit | on_rollback, fun(() -> term())) -> ok.
add(When, Hook) ->
    case get(?STATE) =/= undefined andalso rewind_history:step({hook, When, Hook}) of
        ok ->
            expect();
        _ when When =:= on_commit ->
            run(Hook);
        _ ->
            ok
    end.

%% @doc Makes `await/0' ask the engine, which counts a rollback on its way to other nodes as a hook.
-spec expect() -> ok.
expect() ->
    put(?HOOKED, true),
    ok.

%% @doc Returns once the hooks of this process that are due have run, and its recordings are written.
-spec await() -> ok.
await() ->
    case get(?HOOKED) =/= undefined andalso rewind_engine:run(busy) of
        false ->
            ok;
        {_, true} ->
            %% The engine rings when they have run, but a look before parking could miss that.
            rewind_history:absorb(),
            _ = element(2, rewind_engine:run(busy)) andalso rewind_engine:sleep(idle, infinity),
            await();
        {_, false} ->
            rewind_record:flush(),
            _ = rewind_state:is_speculative() orelse erase(?HOOKED),
            rewind_history:guard_resuming()
    end.

%% @doc Runs a hook in a process of its own, so that an exit signal ends this hook alone.
-spec run_apart(fun(() -> term())) -> ok.
run_apart(Hook) ->
    {_, Monitor} = spawn_monitor(fun() -> run(Hook) end),
    receive
        {'DOWN', Monitor, _, _, normal} -> ok;
        {'DOWN', Monitor, _, _, Reason} -> logger:error("the Rewind hook ~p was ended by an exit signal: ~tp", [Hook, Reason])
    end.

-spec run(fun(() -> term())) -> ok.
run(Hook) ->
    try
        _ = Hook(),
        ok
    catch
        Class:Reason:Stack ->
            Exception = rewind_words:exception(rewind_words:of_node(), Class, Reason, Stack),
            logger:error("the Rewind hook ~p raised:~n~ts", [Hook, Exception])
    end.
