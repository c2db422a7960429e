%% @private
%% @doc Opens contexts, and takes over where they end. A context's restore points are good until it returns, so
%% before it does they join an outer stretch, or the process waits until they are stable.
-module(rewind_driver).

-export([capture/1, begin_capture/1, run/2, leave_all_but/1]).
-export([enter/1, conclude/2]).

-include("../rewind_runtime.hrl").

-type context() :: rewind_context:t().
-type outcome() :: rewind_stack:outcome().

%% @doc Runs the action with the caller's continuation. Must be reached from there by tail calls alone.
-spec capture(rewind_stack:action()) -> term().
capture(Action) ->
    rewind_stack:capture(Action, fun ?MODULE:enter/1).

%% @doc The same, for a caller that is known to test for ?UNWIND.
-spec begin_capture(rewind_stack:action()) -> ?UNWIND.
begin_capture(Action) ->
    rewind_stack:begin_capture(Action, fun ?MODULE:enter/1).

%% @doc Takes over from an unwinding stack.
-spec enter(rewind_context:kind()) -> term().
enter(Kind) ->
    rewind_context:enter(Kind, rewind_history:newest() + 1, fun ?MODULE:conclude/2).

%% @doc Runs an action with nothing captured. A `server' context gives `escape' if the process has to go back
%% to before its behaviour's loop.
-spec run(rewind_context:kind(), rewind_stack:action()) -> term().
run(Kind, Action) ->
    rewind_context:run(Kind, rewind_history:newest() + 1, fun ?MODULE:conclude/2, Action).

-spec conclude(context(), outcome() | going_back) -> term().
conclude(Context, going_back) ->
    land(Context, rewind_context:id(Context));
conclude(Context, Outcome) ->
    Kind = rewind_context:kind(Context),
    case ?IS_IDLE of
        true ->
            rewind_context:close(),
            _ = is_tuple(Kind) andalso rewind_hooks:await(),
            rewind_stack:deliver(Outcome);
        false ->
            finish(Context, Kind, Outcome)
    end.

-spec finish(context(), rewind_context:kind(), outcome()) -> term().
finish(Context, Kind, Outcome) ->
    Since = rewind_context:since(),
    try settle(Kind, Since, Outcome) of
        done ->
            rewind_context:close(),
            _ = Kind =:= server orelse rewind_sync:hand_back_if_outside(),
            rewind_stack:deliver(Outcome);
        extend ->
            rewind_context:close(),
            capture(fun(Place) -> extend(rewind_context:id(Context), Since, Place, Outcome) end)
    catch
        exit:?SIGNAL -> conclude(Context, going_back);
        error:{rewind, {rolled_back, _}} = Reason:Stack -> finish(Context, Kind, {error, Reason, Stack})
    end.

-spec settle(rewind_context:kind(), pos_integer(), outcome()) -> done | extend.
settle(server, _, _) ->
    rewind_sync:guard_going_back(),
    done;
settle(bottom, _, Outcome) ->
    rewind_ending:wait(rewind_stack:exit_reason(Outcome)),
    done;
settle({transaction, Patience}, Since, _) ->
    IsLeft = rewind_sync:leave(Since, Patience) =:= ok andalso rewind_hooks:await() =:= ok,
    %% If the caller is instrumented, its receives should get the leftovers first.
    case IsLeft andalso rewind_stash:stash() of
        [] -> done;
        _ -> extend
    end;
settle(_, Since, _) ->
    ok = rewind_sync:leave(Since, infinity),
    rewind_hooks:await(),
    done.

%% Moves the restore points of a context that has been closed into the one around it. The frames
%% in between have not changed since, so they are the right continuation for all of them.
-spec extend(rewind_context:id(), pos_integer(), #place{}, outcome()) -> term().
extend(Closed, Since, #place{frames = Below} = Outer, Outcome) ->
    _ = rewind_context:extend(Since),
    Entries = rewind_role:callback_state_entries(),
    rewind_history:move_points(fun
        (#point{place = #place{context = Context, frames = Frames}} = Point) when Context =:= Closed ->
            Point#point{place = Outer#place{frames = Frames ++ Below}, dictionary = Entries ++ Point#point.dictionary};
        (Point) ->
            Point
    end),
    rewind_sync:release(),
    rewind_stack:deliver(Outcome).

%% @doc Gives up the restore points of all other contexts, whose real frames are about to be lost.
-spec leave_all_but([rewind_context:id()]) -> ok.
leave_all_but(Kept) ->
    case rewind_context:since_all_but(Kept) of
        [] -> rewind_sync:guard_going_back();
        Left -> ok = rewind_sync:leave(lists:min(Left), infinity)
    end.

-spec land(context(), rewind_context:id()) -> term().
land(Context, Id) ->
    case rewind_course:destination() of
        {#point{place = #place{context = Id} = Place, action = Action}, Cause} ->
            rewind_reaper:await_laggards(),
            rewind_course:land(),
            rewind_sync:recover(),
            rewind_context:resume(Context, Place#place{cause = Cause}, Action);
        {#point{place = #place{context = bottom}}, _} when Id =:= server ->
            rewind_context:close(),
            escape;
        _ ->
            rewind_context:close(),
            exit(?SIGNAL)
    end.
