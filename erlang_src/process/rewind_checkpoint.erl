%% @private
%% @doc Opening and closing one checkpoint.
-module(rewind_checkpoint).

-export([check/1, open/3, commit/1, close/1, rollback/1, restart/1, undo/2, again/2]).

-include("../rewind_runtime.hrl").

-compile({inline, [start_timer/2, check_owner/1]}).

-spec check(#options{}) -> term().
check(Options) ->
    rewind_driver:capture(fun(Place) -> check(Options, Place) end).

-spec check(#options{}, #place{}) -> #rewind_checkpoint{}.
check(Options, Place) ->
    open(Options, Place, fun check/2).

%% @doc Opens a checkpoint here. If the process comes back, `Rerun' gets the next attempt's options.
-spec open(#options{}, #place{}, Rerun :: fun((#options{}, #place{}) -> term())) -> #rewind_checkpoint{}.
open(#options{timeout = Timeout} = Options, Place, Rerun) ->
    #options{transaction = IsTransaction, record = Recording} = Options,
    %% Nothing but this process will name the checkpoint, and no earlier one is left to be named.
    Outermost = IsTransaction andalso Timeout =:= infinity andalso Recording =:= none andalso ?IS_IDLE,
    case rewind_sync:step(fun() -> rewind_engine:check(Options, Outermost) end) of
        not_started ->
            ok = rewind_services:ensure_started(),
            open(Options, Place, Rerun);
        {#rewind_checkpoint{id = Id} = Checkpoint, Point} ->
            _ = Recording =:= none orelse rewind_record:attach(Recording, Checkpoint),
            Drop = start_timer(Timeout, Checkpoint),
            Action = fun(Back) ->
                _ = Drop =:= none orelse Drop(),
                Next = back_off(Back#place.cause, again(Options, Id)),
                await_turn(),
                Rerun(Next, Back)
            end,
            rewind_history:add_point(Point, Place, Action, Drop),
            rewind_course:open(Id, IsTransaction),
            Checkpoint
    end.

-spec start_timer(timeout(), #rewind_checkpoint{}) -> none | fun(() -> ok).
start_timer(infinity, _) ->
    none;
start_timer(Timeout, #rewind_checkpoint{id = Id, resource = Resource}) ->
    Timer = erlang:send_after(Timeout, rewind_services:worker(Id), {expire, Resource}),
    fun() -> erlang:cancel_timer(Timer, [{async, true}, {info, false}]) end.

%% @doc The options for the attempt after the one with this id. It keeps the first one's priority.
-spec again(#options{}, rewind_engine:check_id()) -> #options{}.
again(#options{age = none} = Options, Id) -> again(Options#options{age = Id}, Id);
again(#options{attempt = Attempt} = Options, _) -> Options#options{attempt = Attempt + 1}.

-spec back_off(rewind_engine:cause() | own_failure | none, #options{}) -> #options{}.
back_off(own_failure, #options{own_failures = Count} = Options) ->
    back_off(dependency, Options#options{own_failures = Count + 1});
back_off(deadlock, #options{deadlocks = ?MAX_DEADLOCKS}) ->
    rewind_error:raise({rolled_back, deadlock});
back_off(deadlock, #options{deadlocks = Deadlocks} = Options) ->
    pause(1, Deadlocks),
    Options#options{deadlocks = Deadlocks + 1};
back_off(dependency, #options{attempt = Attempt} = Options) when Attempt > 3 ->
    _ = rewind_sync:step(fun rewind_engine:give_way/0) =:= true orelse pause(0, Attempt - 3),
    Options;
back_off(_, Options) ->
    Options.

-spec await_turn() -> ok.
await_turn() ->
    case rewind_engine:ask_turn() of
        0 -> ok;
        Millis -> timer:sleep(Millis), await_turn()
    end.

%% The jitter must not come from `rand', whose state is the user's.
-spec pause(non_neg_integer(), non_neg_integer()) -> ok.
pause(Least, Exponent) ->
    timer:sleep(Least + erlang:phash2(erlang:unique_integer(), 1 bsl min(Exponent, 5))).

-spec commit(#rewind_checkpoint{}) -> ok.
commit(Checkpoint) ->
    ?RECORD(rewind_record:at_caller()),
    close(Checkpoint),
    finish().

%% @doc Commits, and does not wait for anything.
-spec close(#rewind_checkpoint{}) -> ok.
close(#rewind_checkpoint{resource = Resource} = Checkpoint) ->
    check_owner(Checkpoint),
    case rewind_sync:step(fun() -> rewind_engine:commit(Resource) end) of
        clean ->
            rewind_sync:all_stable();
        settled ->
            rewind_sync:absorb();
        speculative ->
            ok;
        closed ->
            raise_closed(Checkpoint);
        not_owner ->
            rewind_error:raise(not_owner)
    end.

-spec rollback(#rewind_checkpoint{}) -> ok.
rollback(#rewind_checkpoint{id = Id} = Checkpoint) ->
    ?RECORD(rewind_record:at_caller()),
    undo(Checkpoint, carry_on) orelse rewind_error:raise(closed),
    case rewind_course:failure() of
        none ->
            finish();
        %% The owner has dealt with it. The failure of an outer checkpoint is still to be told.
        {_, Failed, _} when Failed >= Id ->
            rewind_course:dismiss_failure(),
            rewind_sync:recover(),
            finish();
        {_, _, _} ->
            ok
    end.

-spec restart(#rewind_checkpoint{}) -> no_return().
restart(Checkpoint) ->
    ?RECORD(rewind_record:at_caller()),
    check_owner(Checkpoint),
    rewind_sync:guard(),
    _ = undo(Checkpoint, resume),
    rewind_sync:guard(),
    raise_closed(Checkpoint).

%% @doc Rolls back, unless that has been done from outside. False if the owner has closed it.
-spec undo(#rewind_checkpoint{}, rewind_engine:mode()) -> boolean().
undo(#rewind_checkpoint{resource = Resource} = Checkpoint, Mode) ->
    rewind_sync:guard_going_back(),
    case rewind_engine:rollback(Resource, Mode) of
        closed ->
            rewind_sync:absorb(),
            rewind_hooks:await(),
            rewind_sync:guard_going_back(),
            case status(Checkpoint) of
                {rolled_back, Cause} -> Cause =/= owner;
                _ -> false
            end;
        Result when Result =:= ok; Result =:= rewound ->
            rewind_sync:absorb(),
            rewind_hooks:await(),
            rewind_sync:guard_going_back(),
            Result =:= ok orelse undo(Checkpoint, Mode);
        Misuse ->
            rewind_error:raise(Misuse)
    end.

%% Without a restore point under it, the process must not go on from a commit that can be undone.
-spec finish() -> ok.
finish() ->
    ok = rewind_sync:leave(none, infinity),
    rewind_hooks:await(),
    rewind_sync:hand_back_if_outside().

%% Misuse changes nothing, so it comes before the raising of a pending failure.
-spec check_owner(#rewind_checkpoint{}) -> ok.
check_owner(#rewind_checkpoint{resource = Resource}) ->
    IsStranger = rewind_course:failure() =/= none andalso element(2, rewind_engine:status(Resource)) =/= self(),
    _ = IsStranger andalso rewind_error:raise(not_owner),
    ok.

-spec status(#rewind_checkpoint{}) -> rewind_engine:status().
status(#rewind_checkpoint{resource = Resource}) ->
    element(1, rewind_engine:status(Resource)).

-spec raise_closed(#rewind_checkpoint{}) -> no_return().
raise_closed(Checkpoint) ->
    case status(Checkpoint) of
        {rolled_back, Cause} when Cause =/= owner -> rewind_error:raise({rolled_back, Cause});
        _ -> rewind_error:raise(closed)
    end.
