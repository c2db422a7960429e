%% @private
%% @doc Check, run, commit; or roll back, and raise or try again.
-module(rewind_transaction).

-export([run/2, try_catch/2]).

-include("../rewind_runtime.hrl").

%% How long an outermost transaction waits for its outcome to be final before it lets an
%% instrumented caller go on speculatively. Waiting keeps speculation from spreading, but waiting
%% without end could block the process that the other checkpoint needs.
-define(PATIENCE, 100).
%% How many attempts may be given up because their failure rested on steps that their own rollback
%% undid. Without a bound, a long transaction that always fails would starve on a busy server.
-define(MAX_OWN_FAILURES, 32).

-spec run(fun(() -> term()), #options{}) -> term().
run(Fun, Options) ->
    _ = ?IS_IDLE orelse rewind_sync:catch_up(),
    Action = fun(Place) -> attempt(Fun, Options, Place) end,
    case rewind_history:is_speculative() of
        true -> rewind_driver:capture(Action);
        %% Its caller's next transaction would count as a part of the checkpoints that it saw.
        false when Options#options.isolation =:= serializable -> rewind_driver:run({transaction, infinity}, Action);
        false -> rewind_driver:run({transaction, ?PATIENCE}, Action)
    end.

-spec try_catch(fun(() -> term()), fun((error | exit | throw, term(), erlang:stacktrace()) -> term())) -> term().
try_catch(Fun, Handler) ->
    Options = rewind_options:parse(transaction, #{}),
    rewind_stack:attempt(fun() -> run(Fun, Options) end, Handler).

-spec attempt(fun(() -> term()), #options{}, #place{}) -> term().
attempt(Fun, Options, Place) ->
    Rerun = fun(Next, Back) -> rewind_purge:check(Fun), attempt(Fun, Next, Back) end,
    Checkpoint = rewind_checkpoint:open(Options, Place, Rerun),
    rewind_stack:protect(Fun, fun(Outcome) -> finish(Outcome, Checkpoint, Fun, Options) end).

-spec finish(rewind_stack:outcome(), #rewind_checkpoint{}, fun(() -> term()), #options{}) -> term().
finish({ok, Value} = Outcome, Checkpoint, Fun, #options{rollback_on_error = true} = Options) when
    Value =:= error; tuple_size(Value) =:= 2, element(1, Value) =:= error
->
    fail(Outcome, Checkpoint, Fun, Options#options{retries = 0});
finish({ok, Value}, Checkpoint, Fun, Options) ->
    try rewind_checkpoint:close(Checkpoint) of
        ok ->
            _ = leave(Checkpoint),
            Value
    catch
        error:{rewind, _} = Reason:Stack -> fail({error, Reason, Stack}, Checkpoint, Fun, Options)
    end;
finish(Exception, Checkpoint, Fun, Options) ->
    fail(Exception, Checkpoint, Fun, Options).

-spec fail(rewind_stack:outcome(), #rewind_checkpoint{}, fun(() -> term()), #options{}) -> term().
fail(Outcome, #rewind_checkpoint{id = Id} = Checkpoint, Fun, #options{retries = Retries} = Options) ->
    Mode =
        if
            Retries > 0 -> abandon;
            Options#options.own_failures < ?MAX_OWN_FAILURES -> report;
            true -> carry_on
        end,
    rewind_record:failing(Outcome, Options#options.record),
    Undone = undo(Checkpoint, Mode),
    Told = tell(Outcome),
    case leave(Checkpoint) andalso Undone andalso Retries > 0 of
        true ->
            Next = rewind_checkpoint:again(Options#options{retries = Retries - 1}, Id),
            rewind_driver:begin_capture(fun(Place) -> attempt(Fun, Next, Place) end);
        false ->
            rewind_stack:deliver(Told)
    end.

-spec undo(#rewind_checkpoint{}, carry_on | report | abandon) -> boolean().
undo(Checkpoint, Mode) ->
    try
        rewind_checkpoint:undo(Checkpoint, Mode)
    catch
        exit:?SIGNAL ->
            rewind_course:blame_own_failure(),
            exit(?SIGNAL)
    end.

%% A fun that has been rolled back from outside without noticing has failed on undone state.
-spec tell(rewind_stack:outcome()) -> rewind_stack:outcome().
tell(Outcome) ->
    Aborted =
        case Outcome of
            {exit, {{rewind, rolled_back}, _}, _} -> true;
            _ -> false
        end,
    case rewind_course:failure() of
        {_, _, Told} when Aborted; not Told ->
            try rewind_sync:guard() of ok -> Outcome catch error:Reason:Stack -> {error, Reason, Stack} end;
        _ ->
            Outcome
    end.

%% False if a checkpoint around the transaction has been rolled back.
-spec leave(#rewind_checkpoint{}) -> boolean().
leave(#rewind_checkpoint{id = Id}) ->
    case rewind_course:leave_transaction(Id) of
        none -> rewind_sync:release() =:= ok;
        Failed -> rewind_sync:recover(), Failed =:= inner
    end.
