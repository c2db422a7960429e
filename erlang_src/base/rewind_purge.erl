%% @private
%% @doc A purge kills the processes whose stacks need the old code, but it cannot see a captured
%% stack. Such a process is killed when it gets there, so that no `catch' meets a `badfun'.
-module(rewind_purge).

-export([check/1, is_purged/1]).

%% @doc Returns unless the code of the fun, which the process has to go on in, is gone.
-spec check(function()) -> ok.
check(Fun) ->
    case is_purged(Fun) of
        false ->
            ok;
        true ->
            {Pid, {module, Module}} = {self(), erlang:fun_info(Fun, module)},
            %% Logging may receive, and this may be in the middle of a receive.
            _ = spawn(fun() ->
                logger:error("~p was killed: it had to go on in a version of ~tp that has been purged", [Pid, Module])
            end),
            exit(self(), kill),
            exit(killed)
    end.

-spec is_purged(function() | none) -> boolean().
is_purged(none) -> false;
is_purged(Fun) -> not is_atom(element(2, erlang:fun_info(Fun, name))).
