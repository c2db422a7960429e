%% @private
%% @doc Keeps a process in step with the engine. Every step of a speculative process starts here.
-module(rewind_sync).

-export([step/1, step_after_end/1, catch_up/0, absorb/0, absorb_after_end/0, guard/0, guard_going_back/0]).
-export([all_stable/0, leave/2, await_stable/0, recover/0, release/0, hand_back/0, hand_back_if_outside/0]).

-include("../rewind_runtime.hrl").

-type step(Result) :: fun(() -> rewind_engine:step(Result)).

-compile({inline, [advance/3]}).

%% @doc Takes a step in the engine, unless the process has been rolled back. After `stable', the
%% caller may do the plain thing.
-spec step(step(Result)) -> Result | stable.
step(Step) ->
    guard(),
    case Step() of
        rewound ->
            absorb(),
            step(Step);
        stable ->
            catch_up(),
            stable;
        Result ->
            Result
    end.

%% @doc The same for a process that has ended, and so has no use for the error of a checkpoint that failed.
-spec step_after_end(step(Result)) -> Result | stable.
step_after_end(Step) ->
    guard_going_back(),
    Result = Step(),
    _ = (Result =:= rewound orelse Result =:= stable) andalso absorb_after_end(),
    if Result =:= rewound -> step_after_end(Step); true -> Result end.

%% @doc Takes in the engine's news, and does not return if the process has been rolled back.
-spec catch_up() -> ok.
catch_up() ->
    guard_going_back(),
    absorb(),
    guard().

-spec absorb_after_end() -> ok.
absorb_after_end() ->
    absorb(),
    guard_going_back().

%% @doc Takes in the engine's news, but leaves the raising to the next guard.
-spec absorb() -> ok.
absorb() ->
    {{Rewind, Floor, Fresh, Remaining, Aborted}, Relaying} = rewind_engine:sync(),
    _ = Rewind =:= none orelse rewind_undo:undo(Rewind),
    _ = Aborted =:= [] orelse rewind_discard:aborted(Aborted),
    advance(Floor, Remaining, Fresh),
    case Relaying of
        false -> ok;
        true -> rewind_last_words:sort_out();
        recorded -> rewind_record:enlist(), rewind_last_words:sort_out()
    end.

%% @doc What `absorb/0' does when the engine has said that all is stable and there is no news.
-spec all_stable() -> ok.
all_stable() ->
    advance(none, [], []).

-spec advance(rewind_engine:point() | none, [rewind_engine:post_id()] | none, [rewind_engine:post()]) -> ok.
advance(Floor, Remaining, Fresh) ->
    rewind_undo:settle(rewind_history:advance(Floor, [])),
    rewind_stash:update(Remaining, Fresh),
    release().

%% @doc Raises what a rollback has left for the process. Uninstrumented code may swallow either exception.
-spec guard() -> ok.
guard() ->
    case ?IS_IDLE orelse rewind_course:phase() of
        going_back ->
            exit(?SIGNAL);
        failed ->
            Cause = rewind_course:tell_failure(),
            recover(),
            _ = rewind_course:is_undone() orelse hand_back_if_outside(),
            rewind_error:raise({rolled_back, Cause});
        _ ->
            ok
    end.

-spec guard_going_back() -> ok.
guard_going_back() ->
    case ?IS_IDLE orelse rewind_course:phase() of
        going_back -> exit(?SIGNAL);
        _ -> ok
    end.

%% @doc For a process that has run undone code, and may have stopped doing so.
-spec recover() -> ok.
recover() ->
    _ = rewind_course:is_undone() orelse rewind_undo:restored(false),
    release().

%% @doc Makes the process idle, if it has nothing left to remember.
-spec release() -> ok.
release() ->
    _ =
        not (?IS_IDLE orelse rewind_history:is_speculative()) andalso rewind_course:is_blank() andalso
            rewind_stash:is_empty() andalso rewind_state:clear(),
    ok.

%% @doc Gives up the restore points from `Since' on, waiting if nothing else could take the process
%% back. With `none' it gives up none, and only waits if it has to.
-spec leave(non_neg_integer() | none, timeout()) -> ok | timeout.
leave(Since, Patience) ->
    guard_going_back(),
    case not ?IS_IDLE andalso rewind_engine:leave(Since) of
        false ->
            ok;
        {wait, Segment} ->
            case rewind_engine:sleep(Segment, Patience) of
                news ->
                    catch_up(),
                    leave(Since, Patience);
                timeout ->
                    timeout
            end;
        rewound ->
            catch_up(),
            leave(Since, Patience);
        _ ->
            absorb(),
            guard_going_back()
    end.

%% @doc Blocks until the process is stable, unless it has a checkpoint of its own open.
-spec await_stable() -> ok.
await_stable() ->
    ok = leave(0, infinity).

%% @doc Empties the stash into the real mailbox, for code that cannot see it.
-spec hand_back() -> ok.
hand_back() ->
    case ?IS_IDLE orelse rewind_stash:stash() =:= [] of
        true -> ok;
        false -> rewind_stash:flush(), release()
    end.

%% @doc The same, if the process is outside every context.
-spec hand_back_if_outside() -> ok.
hand_back_if_outside() ->
    _ = ?IS_IDLE orelse rewind_context:is_outside() andalso hand_back(),
    ok.
