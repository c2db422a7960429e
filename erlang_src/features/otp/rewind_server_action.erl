%% @private
%% @doc The action that may end a gen_server callback's result, in a form that can be given to the
%% engine again later without starting its time afresh.
-module(rewind_server_action).

-export([read/1, write/1]).
-export_type([next/0]).

-type kind() :: timeout | hibernate.
%% A timer that is due `now' goes ahead of the mailbox. An engine older than OTP 28 has no timers, and
%% does not look at an action before it has replied, so there a bad one is `unchecked'.
-type next() ::
    infinity
    | hibernate
    | {deadline, rewind_deadline:t()}
    | {timer, kind(), Due :: now | integer(), Message :: term()}
    | {continue, term()}
    | {unknown | unchecked, Action :: term()}.

-spec read(term()) -> next().
read(Timeout) when is_integer(Timeout), Timeout >= 0 ->
    {deadline, rewind_deadline:from_now(Timeout)};
read(Action) when Action =:= infinity; Action =:= hibernate ->
    Action;
read({continue, _} = Continue) ->
    Continue;
read(Action) ->
    case list_to_integer(erlang:system_info(otp_release)) >= 28 andalso timer(Action) of
        false -> {unchecked, Action};
        unknown -> {unknown, Action};
        Next -> Next
    end.

-spec timer(term()) -> next() | unknown.
timer({Kind, Time, Message}) ->
    timer({Kind, Time, Message, []});
timer({Kind, Time, Message, Options}) when Kind =:= timeout; Kind =:= hibernate ->
    case {Time, rewind_timeout_options:is_absolute(Options)} of
        {_, bad} -> unknown;
        {infinity, _} when Kind =:= timeout -> infinity;
        {infinity, _} -> hibernate;
        {_, true} when is_integer(Time) -> {timer, Kind, Time, Message};
        {_, false} when is_integer(Time), Time >= 0 -> {timer, Kind, rewind_deadline:from_now(Time), Message};
        _ -> unknown
    end;
timer(_) ->
    unknown.

-spec write(next()) -> term().
write({deadline, Deadline}) -> rewind_deadline:remaining(Deadline);
write({timer, Kind, now, Message}) -> {Kind, 0, Message};
write({timer, Kind, Due, Message}) -> {Kind, Due, Message, [{abs, true}]};
write({Tag, Action}) when Tag =:= unknown; Tag =:= unchecked -> Action;
write(Action) -> Action.
