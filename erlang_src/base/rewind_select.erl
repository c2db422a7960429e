%% @private
%% @doc A receive whose patterns are a fun. No other module may call `prim_eval'.
%%
%% When the timer of a receive has fired, the scheduler resumes the process at the `after' clause,
%% wherever it was. `prim_eval' lets a process be scheduled out inside the fun, and it then returns
%% through frames that are not its own, which crashes the VM. So it is never given a timeout that
%% sets that timer.
-module(rewind_select).

-export([first/2]).

%% @doc Takes out the first message for which `Select' gives anything but `nomatch', and gives that.
%% `Select' must not give `timeout', raise or receive, and so must not call a module that is not
%% loaded: each process has one position in its mailbox.
-spec first(fun((term()) -> Result | nomatch), timeout()) -> Result | timeout.
first(Select, Timeout) when Timeout =:= 0; Timeout =:= infinity ->
    prim_eval:'receive'(Select, Timeout);
first(Select, Timeout) ->
    Timer = erlang:start_timer(Timeout, self(), ?MODULE),
    Timed = fun
        ({timeout, Ref, _}) when Ref =:= Timer -> timeout;
        (Message) -> Select(Message)
    end,
    case first(Timed, infinity) of
        timeout ->
            timeout;
        Result ->
            cancel(Timer),
            Result
    end.

%% A timer that cannot be cancelled has fired, and nothing else can have taken its message.
-spec cancel(reference()) -> ok.
cancel(Timer) ->
    case erlang:cancel_timer(Timer) of
        false ->
            receive
                {timeout, Timer, _} -> ok
            end;
        _ ->
            ok
    end.
