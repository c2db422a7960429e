%% @private
%% @doc A context is the real stack frame under a captured stack. It runs the captured frames, and
%% is where a process lands when it goes back to a restore point. Its restore points are good until
%% it returns, so before it does they join an outer stretch, or it waits until they are stable.
-module(rewind_context).

-export([enter/1, run/2, serve/2, finish_entry/0, leave/2, leave_all_but/1]).
-export_type([id/0]).

-include("../rewind_runtime.hrl").

-type id() :: integer() | bottom | server.
%% What the context returns to: the end of the process, uninstrumented code that is or is not
%% itself called by instrumented code, a transaction's caller, or a behaviour's engine.
-type kind() :: bottom | inner | entry | {transaction, Patience :: timeout()} | server.

-record(context, {id :: id(), kind :: kind()}).

%% @doc Takes over from an unwinding stack.
-spec enter(kind()) -> term().
enter(Kind) ->
    proceed(open(id(Kind), Kind), []).

%% @doc Runs an action with nothing captured.
-spec run(kind(), rewind_stack:action()) -> term().
run(Kind, Action) ->
    act(open(id(Kind), Kind), [], Action).

%% @doc Runs one turn of a behaviour, or goes on with one whose stack is unwinding. Every turn is
%% the same context, since each can go on from where another left off.
-spec serve(rewind_stack:action() | unwinding, [rewind_stack:frame()]) -> term().
serve(unwinding, Frames) -> proceed(open(server, server), Frames);
serve(Action, Frames) -> act(open(server, server), Frames, Action).

%% A process has one of each of these at a time, and each can go on from where another left off.
-spec id(kind()) -> id().
id(Kind) when Kind =:= bottom; Kind =:= server -> Kind;
id(_) -> erlang:unique_integer().

-spec open(id(), kind()) -> #context{}.
open(Id, Kind) ->
    #state{newest = Newest} = rewind_state:read(),
    put(?CONTEXTS, [{Id, Newest + 1} | contexts()]),
    #context{id = Id, kind = Kind}.

-spec close() -> ok.
close() ->
    _ =
        case contexts() of
            [_, _ | _] = Contexts -> put(?CONTEXTS, tl(Contexts));
            _ -> erase(?CONTEXTS)
        end,
    ok.

%% Innermost first, each with the least id that a restore point of its own can have.
-spec contexts() -> [{id(), pos_integer()}].
contexts() ->
    case get(?CONTEXTS) of
        undefined -> [];
        Contexts -> Contexts
    end.

-spec proceed(#context{}, [rewind_stack:frame()]) -> term().
proceed(Context, Frames) ->
    {Action, Captured} = rewind_stack:captured(),
    act(Context, lists:reverse(Captured, Frames), Action).

-spec act(#context{}, [rewind_stack:frame()], rewind_stack:action()) -> term().
act(#context{id = Id, kind = Kind} = Context, Frames, Action) ->
    drive(Context, Frames, Action, #place{context = Id, frames = Frames, resumable = Kind =/= inner}).

%% The fun may run for ever, so nothing here may keep it, or the state in it, alive.
-spec drive(#context{}, [rewind_stack:frame()], fun((Argument) -> term()), Argument) -> term().
drive(Context, Frames, Fun, Argument) ->
    try Fun(Argument) of
        ?UNWIND -> proceed(Context, Frames);
        Value -> return(Context, Frames, {ok, Value})
    catch
        exit:?SIGNAL -> land(Context);
        Class:Reason:Stack -> return(Context, Frames, {Class, Reason, Stack})
    end.

-spec return(#context{}, [rewind_stack:frame()], rewind_stack:outcome()) -> term().
return(Context, [{guard, Guard} | Frames], Outcome) ->
    rewind_purge:check(Guard),
    drive(Context, Frames, Guard, fun() -> rewind_stack:deliver(Outcome) end);
return(Context, [Frame | Frames], {ok, Value}) ->
    rewind_purge:check(Frame),
    drive(Context, Frames, Frame, Value);
return(Context, [_ | Frames], Exception) ->
    return(Context, Frames, Exception);
return(Context, [], Outcome) ->
    case get(?STATE) of
        undefined ->
            close(),
            _ = is_tuple(Context#context.kind) andalso rewind_hooks:await(),
            rewind_stack:deliver(Outcome);
        _ ->
            finish(Context, Outcome)
    end.

-spec finish(#context{}, rewind_stack:outcome()) -> term().
finish(#context{kind = Kind} = Context, Outcome) ->
    [{Id, Since} | _] = contexts(),
    try settle(Kind, Since, Outcome) of
        done ->
            close(),
            _ = Kind =:= server orelse finish_entry(),
            rewind_stack:deliver(Outcome);
        extend ->
            close(),
            rewind_stack:capture(fun(Place) -> extend(Id, Since, Place, Outcome) end)
    catch
        exit:?SIGNAL -> land(Context);
        error:{rewind, {rolled_back, _}} = Reason:Stack -> finish(Context, {error, Reason, Stack})
    end.

-spec settle(kind(), pos_integer(), rewind_stack:outcome()) -> done | extend.
settle(server, _, _) ->
    rewind_history:guard_resuming(),
    done;
settle(bottom, _, Outcome) ->
    rewind_ending:wait(rewind_ending:reason(Outcome)),
    done;
settle({transaction, Patience}, Since, _) ->
    case leave(Since, Patience) of
        ok ->
            rewind_hooks:await(),
            %% If the caller is instrumented, its receives should get the leftovers first.
            case rewind_state:read() of
                #state{stash = []} -> done;
                #state{} -> extend
            end;
        timeout ->
            extend
    end;
settle(_, Since, _) ->
    ok = leave(Since, infinity),
    rewind_hooks:await(),
    done.

%% Moves the restore points of a context that has been closed into the one around it. The frames
%% in between have not changed since, so they are the right continuation for all of them.
-spec extend(id(), pos_integer(), #place{}, rewind_stack:outcome()) -> term().
extend(Closed, Since, #place{context = Id} = Outer, Outcome) ->
    [{Id, OuterSince} | Contexts] = contexts(),
    put(?CONTEXTS, [{Id, min(Since, OuterSince)} | Contexts]),
    Before = [{?BEFORE, State} || State <- [get(?BEFORE)], State =/= undefined],
    rewind_history:move_points(fun
        (#point{place = #place{context = Context, frames = Frames}} = Point) when Context =:= Closed ->
            Point#point{place = Outer#place{frames = Frames ++ Outer#place.frames}, dictionary = Before ++ Point#point.dictionary};
        (Point) ->
            Point
    end),
    rewind_stack:deliver(Outcome).

%% @doc Gives up the restore points from `Since' on, waiting if nothing else could take the process
%% back. With `none' it gives up none, and only waits if it has to.
-spec leave(non_neg_integer() | none, timeout()) -> ok | timeout.
leave(Since, Patience) ->
    rewind_history:guard_resuming(),
    case get(?STATE) =/= undefined andalso rewind_engine:run({leave, Since}) of
        false ->
            ok;
        {wait, Segment} ->
            case rewind_engine:sleep(Segment, Patience) of
                news ->
                    rewind_history:sync(),
                    leave(Since, Patience);
                timeout ->
                    timeout
            end;
        rewound ->
            rewind_history:sync(),
            leave(Since, Patience);
        _ ->
            rewind_history:absorb(),
            rewind_history:guard_resuming()
    end.

%% @doc Gives up the restore points of all other contexts, whose real frames are about to be lost.
-spec leave_all_but([id()]) -> ok.
leave_all_but(Kept) ->
    case [Since || {Id, Since} <- contexts(), not lists:member(Id, Kept)] of
        [] -> rewind_history:guard_resuming();
        Left -> ok = leave(lists:min(Left), infinity)
    end.

%% @doc Hands back the leftovers, if the process is outside every context.
-spec finish_entry() -> ok.
finish_entry() ->
    case get(?CONTEXTS) of
        undefined -> rewind_mailbox:flush();
        _ -> ok
    end.

-spec land(#context{}) -> term().
land(#context{id = Id} = Context) ->
    case rewind_state:read() of
        #state{resuming = {#point{place = #place{context = Id} = Place} = Point, Cause}} = State ->
            rewind_reaper:await_laggards(),
            rewind_dictionary:restore(Point#point.dictionary),
            _ = State#state.untracked andalso rewind_engine:run({untracked, false}),
            rewind_state:release(State#state{resuming = none, untracked = false, transactions = Point#point.transactions}),
            rewind_purge:check(Point#point.action),
            drive(Context, Place#place.frames, Point#point.action, Place#place{cause = Cause});
        #state{resuming = {#point{place = #place{context = bottom}}, _}} when Id =:= server ->
            close(),
            rewind_enter_loop:leave();
        #state{} ->
            close(),
            exit(?SIGNAL)
    end.
