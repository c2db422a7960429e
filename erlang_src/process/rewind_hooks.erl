%% @private
%% @doc `on_commit' and `on_rollback'. The engine keeps the funs, so that they outlive a kill.
-module(rewind_hooks).

-export([add/2, await/0, run_apart/1]).

-include("../rewind_runtime.hrl").

-spec add(on_commit | on_rollback, fun(() -> term())) -> ok.
add(When, Hook) ->
    case not ?IS_IDLE andalso rewind_sync:step(fun() -> rewind_engine:hook(When, Hook) end) of
        ok ->
            rewind_engine:expect_hooks();
        _ when When =:= on_commit ->
            run(Hook);
        _ ->
            ok
    end.

%% @doc Returns once the hooks of this process that are due have run, and its recordings are written.
-spec await() -> ok.
await() ->
    case rewind_engine:hooks() of
        none ->
            ok;
        running ->
            %% The engine wakes it when they have run, but a look before parking could miss that.
            rewind_sync:absorb(),
            _ = rewind_engine:hooks() =:= running andalso rewind_engine:sleep(idle, infinity),
            await();
        done ->
            rewind_record:flush(),
            _ = rewind_history:is_speculative() orelse rewind_engine:forget_hooks(),
            rewind_sync:guard_going_back()
    end.

%% @doc Runs a hook in a process of its own, so that an exit signal ends this hook alone.
-spec run_apart(fun(() -> term())) -> ok.
run_apart(Hook) ->
    {_, Monitor} = spawn_monitor(fun() -> run(Hook) end),
    receive
        {'DOWN', Monitor, _, _, normal} -> ok;
        {'DOWN', Monitor, _, _, Reason} ->
            logger:error("the Rewind hook ~p was ended by an exit signal: ~tp", [Hook, Reason])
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
