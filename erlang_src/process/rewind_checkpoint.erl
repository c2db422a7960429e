%% @private
%% @doc Opening and closing one checkpoint.
-module(rewind_checkpoint).

-export([check/1, open/3, commit/1, close/1, rollback/1, restart/1, undo/2, again/2]).

-include("../rewind_runtime.hrl").

-spec check(#options{}) -> term().
check(Options) ->
    rewind_stack:capture(fun(Place) -> check(Options, Place) end).

-spec check(#options{}, #place{}) -> #rewind_checkpoint{}.
check(Options, Place) ->
    open(Options, Place, fun check/2).

%% @doc Opens a checkpoint here. If the process comes back, `Rerun' gets the next attempt's options.
-spec open(#options{}, #place{}, Rerun :: fun((#options{}, #place{}) -> term())) -> #rewind_checkpoint{}.
open(#options{timeout = Timeout} = Options, Place, Rerun) ->
    %% Nothing but this process will name the checkpoint, and no earlier one is left to be named.
    Outermost = Options#options.transaction andalso Timeout =:= infinity andalso Options#options.record =:= none andalso get(?STATE) =:= undefined,
    Request =
        {check, Timeout, Options#options.max_events, Options#options.irreversible =:= error,
            Options#options.isolation =:= serializable, Options#options.transaction, Options#options.attempt,
            Options#options.age, Options#options.label, Outermost},
    case rewind_history:step(Request) of
        not_started ->
            ok = rewind_app:ensure_started(),
            open(Options, Place, Rerun);
        {#rewind_checkpoint{id = Id} = Checkpoint, Point} ->
            _ = Options#options.record =:= none orelse rewind_record:attach(Options#options.record, Checkpoint),
            Drop = start_timer(Timeout, Checkpoint),
            Action = fun(Back) ->
                _ = Drop =:= none orelse Drop(),
                Next = back_off(Back#place.cause, again(Options, Id)),
                await_turn(),
                Rerun(Next, Back)
            end,
            #state{transactions = Outer} = State = rewind_history:with_point(Point, Place, Action, Drop, rewind_state:read()),
            Transactions = if Options#options.transaction -> [Id | Outer]; true -> Outer end,
            rewind_state:write(State#state{opened = true, untracked = false, transactions = Transactions}),
            %% A checkpoint tracks its steps even inside `rewind:irreversible/1'.
            _ = State#state.untracked andalso rewind_engine:run({untracked, false}),
            Checkpoint
    end.

-spec start_timer(timeout(), #rewind_checkpoint{}) -> none | fun(() -> ok).
start_timer(infinity, _) ->
    none;
start_timer(Timeout, #rewind_checkpoint{id = Id, resource = Resource}) ->
    Timer = erlang:send_after(Timeout, rewind_worker:name_for(Id), {expire, Resource}),
    fun() -> erlang:cancel_timer(Timer, [{async, true}, {info, false}]) end.

%% @doc The options for the attempt after the one with this id. It keeps the first one's priority.
-spec again(#options{}, rewind_nif:check_id()) -> #options{}.
again(#options{age = none} = Options, Id) -> again(Options#options{age = Id}, Id);
again(#options{attempt = Attempt} = Options, _) -> Options#options{attempt = Attempt + 1}.

-spec back_off(rewind_nif:cause() | tainted | none, #options{}) -> #options{}.
back_off(tainted, #options{tainted = Tainted} = Options) ->
    back_off(dependency, Options#options{tainted = Tainted + 1});
back_off(deadlock, #options{deadlocks = ?MAX_DEADLOCKS}) ->
    rewind_error:raise({rolled_back, deadlock});
back_off(deadlock, #options{deadlocks = Deadlocks} = Options) ->
    pause(1, Deadlocks),
    Options#options{deadlocks = Deadlocks + 1};
back_off(dependency, #options{attempt = Attempt} = Options) when Attempt > 3 ->
    _ = rewind_history:step(give_way) =:= true orelse pause(0, Attempt - 3),
    Options;
back_off(_, Options) ->
    Options.

-spec await_turn() -> ok.
await_turn() ->
    case rewind_engine:run(ask_turn) of
        0 -> ok;
        Millis -> timer:sleep(Millis), await_turn()
    end.

%% The jitter must not come from `rand', whose state is the user's.
-spec pause(non_neg_integer(), non_neg_integer()) -> ok.
pause(Least, Exponent) ->
    timer:sleep(Least + erlang:phash2(erlang:unique_integer(), 1 bsl min(Exponent, 5))).

-spec commit(#rewind_checkpoint{}) -> ok.
commit(Checkpoint) ->
    ?RECORD(at_caller()),
    close(Checkpoint),
    finish().

%% @doc Commits, and does not wait for anything.
-spec close(#rewind_checkpoint{}) -> ok.
close(#rewind_checkpoint{resource = Resource} = Checkpoint) ->
    check_owner(Checkpoint),
    case rewind_history:step({commit, Resource}) of
        clean ->
            rewind_history:synced();
        settled ->
            rewind_history:absorb();
        speculative ->
            ok;
        closed ->
            case status(Checkpoint) of
                {rolled_back, Cause} when Cause =/= owner -> rewind_error:raise({rolled_back, Cause});
                _ -> rewind_error:raise(closed)
            end;
        not_owner ->
            rewind_error:raise(not_owner)
    end.

-spec rollback(#rewind_checkpoint{}) -> ok.
rollback(#rewind_checkpoint{id = Id} = Checkpoint) ->
    ?RECORD(at_caller()),
    undo(Checkpoint, carry_on) orelse rewind_error:raise(closed),
    case rewind_state:read() of
        %% The owner has dealt with it. The failure of an outer checkpoint is still to be told.
        #state{failure = {_, Failed, _}, transactions = Transactions} = State when Failed >= Id ->
            _ = lists:any(fun(Inner) -> Inner >= Failed end, Transactions) orelse rewind_state:release(State#state{failure = none}),
            finish();
        #state{failure = {_, _, _}} ->
            ok;
        #state{} ->
            finish()
    end.

-spec restart(#rewind_checkpoint{}) -> no_return().
restart(Checkpoint) ->
    ?RECORD(at_caller()),
    check_owner(Checkpoint),
    rewind_history:guard(),
    _ = undo(Checkpoint, resume),
    rewind_history:guard(),
    case status(Checkpoint) of
        {rolled_back, Cause} when Cause =/= owner -> rewind_error:raise({rolled_back, Cause});
        _ -> rewind_error:raise(closed)
    end.

%% @doc Rolls back, unless that has been done from outside. False if the owner has closed it.
-spec undo(#rewind_checkpoint{}, carry_on | report | abandon | resume) -> boolean().
undo(#rewind_checkpoint{resource = Resource} = Checkpoint, Mode) ->
    rewind_history:guard_resuming(),
    case rewind_engine:run({rollback, Resource, Mode}) of
        closed ->
            rewind_history:absorb(),
            rewind_hooks:await(),
            rewind_history:guard_resuming(),
            case status(Checkpoint) of
                {rolled_back, Cause} -> Cause =/= owner;
                _ -> false
            end;
        Result when Result =:= ok; Result =:= rewound ->
            rewind_history:absorb(),
            rewind_hooks:await(),
            rewind_history:guard_resuming(),
            Result =:= ok orelse undo(Checkpoint, Mode);
        Misuse ->
            rewind_error:raise(Misuse)
    end.

%% Without a restore point under it, the process must not go on from a commit that can be undone.
-spec finish() -> ok.
finish() ->
    ok = rewind_context:leave(none, infinity),
    rewind_hooks:await(),
    rewind_context:finish_entry().

%% Misuse changes nothing, so it comes before the raising of a pending failure.
-spec check_owner(#rewind_checkpoint{}) -> ok.
check_owner(#rewind_checkpoint{resource = Resource}) ->
    case get(?STATE) of
        #state{failure = {_, _, _}} ->
            {_, Owner, _} = rewind_engine:run({status, Resource}),
            Owner =:= self() orelse rewind_error:raise(not_owner),
            ok;
        _ ->
            ok
    end.

-spec status(#rewind_checkpoint{}) -> open | delayed | settled | {rolled_back, rewind_nif:cause()}.
status(#rewind_checkpoint{resource = Resource}) ->
    element(1, rewind_engine:run({status, Resource})).
