%% @private
%% @doc Whether the process that a call goes to can take part.
-module(rewind_callee).

-export([is_behaviour/1, is_managed/1]).

-include("../rewind_protocol.hrl").

%% @doc Whether a local process takes posts. One that is still starting gets a moment to show it.
-spec is_managed(pid()) -> boolean().
is_managed(Pid) ->
    is_managed(Pid, rewind_deadline:from_now(20)).

-spec is_managed(pid(), rewind_deadline:t()) -> boolean().
is_managed(Pid, Deadline) ->
    %% In this order: a process that waits in an instrumented receive has told the engine before.
    Status = process_info(Pid, [status, current_function]),
    case rewind_query:role(Pid) of
        unknown ->
            case Status of
                [{status, waiting}, {_, {Module, _, _}}] when Module =/= rewind_spawn, Module =/= code_server ->
                    false;
                _ ->
                    MayBeStarting = Status =/= undefined andalso not is_behaviour(Pid),
                    MayBeStarting andalso rewind_deadline:remaining(Deadline) =/= 0 andalso
                        erlang:yield() andalso is_managed(Pid, Deadline)
            end;
        _ ->
            true
    end.

%% @doc Whether an OTP behaviour's loop reads the mailbox of the process. Its frame may be deeper than
%% a stack trace goes, so the process is also judged by how it was started.
-spec is_behaviour(pid()) -> boolean().
is_behaviour(Pid) when Pid =:= self() ->
    case get('$initial_call') of
        undefined -> false;
        Call -> starts_behaviour(Call) orelse runs_behaviour(Pid)
    end;
is_behaviour(Pid) ->
    runs_behaviour(Pid).

%% One with an instrumented module says itself when it becomes a behaviour.
-spec starts_behaviour(term()) -> boolean().
starts_behaviour({Behaviour, _, _}) when
    Behaviour =:= gen_event; Behaviour =:= supervisor; Behaviour =:= supervisor_bridge
->
    true;
starts_behaviour({Module, _, _}) when is_atom(Module) ->
    Exports = fun(Function, Arity) -> erlang:function_exported(Module, Function, Arity) end,
    not Exports(?MARK, 0) andalso (Exports(handle_call, 3) orelse Exports(callback_mode, 0));
starts_behaviour(_) ->
    false.

-spec runs_behaviour(pid()) -> boolean().
runs_behaviour(Pid) ->
    case process_info(Pid, current_stacktrace) of
        {_, Stack} ->
            lists:any(fun({Module, _, _, _}) -> lists:member(Module, [gen_server, gen_statem, gen_event]) end, Stack);
        undefined -> false
    end.
