%% @private
%% @doc What it takes to set a timer again. The VM does not give that back, so a process notes it
%% even while idle, under the reference that its code knows.
-module(rewind_timer_notes).

-export([add/2, find/1, take/1]).
-export_type([note/0]).

-include("../../rewind_runtime.hrl").

-define(LEAST_SWEEP, 8).

-type timer() :: term().
%% `cancelled' is for one that runs on until that is stable.
-type note() ::
    {
        Real :: timer(),
        {erlang, To :: pid() | atom(), Message :: term()} | {timer, Due :: integer(), Function :: atom(), list()}
    }
    | cancelled.

-spec add(timer(), note()) -> ok.
add(Timer, Note) ->
    {Limit, Notes} = sweep(get(?TIMERS)),
    put(?TIMERS, {Limit, Notes#{Timer => Note}}),
    ok.

-spec find(timer()) -> note() | none.
find(Timer) ->
    case get(?TIMERS) of
        {_, #{Timer := Note}} -> Note;
        _ -> none
    end.

%% @doc Forgets the timer, and gives the real one that stands for it.
-spec take(timer()) -> timer().
take(Timer) ->
    case get(?TIMERS) of
        {Limit, #{Timer := Note} = Notes} ->
            Rest = maps:remove(Timer, Notes),
            _ = if map_size(Rest) =:= 0 -> erase(?TIMERS); true -> put(?TIMERS, {Limit, Rest}) end,
            if Note =:= cancelled -> Timer; true -> element(1, Note) end;
        _ ->
            Timer
    end.

%% Nothing says when a timer fires, so the notes are checked whenever they have doubled.
-spec sweep({pos_integer(), Notes} | undefined) -> {SweepAt :: pos_integer(), Notes} when Notes :: #{timer() => note()}.
sweep(undefined) ->
    {?LEAST_SWEEP, #{}};
sweep({Limit, Notes}) when map_size(Notes) < Limit ->
    {Limit, Notes};
sweep({_, Notes}) ->
    Now = erlang:monotonic_time(millisecond),
    IsRunning = fun
        (_, cancelled) -> true;
        (_, {Real, {erlang, _, _}}) -> erlang:read_timer(Real) =/= false;
        (_, {_, {timer, Due, _, _}}) -> Due >= Now
    end,
    Kept = maps:filter(IsRunning, Notes),
    {max(?LEAST_SWEEP, 2 * map_size(Kept)), Kept}.
