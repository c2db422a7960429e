%% @private
%% @doc A context is the real stack frame under a captured stack. It runs the captured frames, and
%% is where a process lands when it goes back to a restore point. Whoever opens one says what happens then.
-module(rewind_context).

-export([enter/3, run/4, resume/3, close/0, id/1, kind/1]).
-export([since/0, since_all_but/1, extend/1, is_outside/0, forget_all/0]).
-export_type([t/0, id/0, kind/0]).

-include("../rewind_runtime.hrl").

-type id() :: integer() | bottom | server.
%% What the context returns to: a boundary, a transaction's caller, or a behaviour's engine.
-type kind() :: rewind_stack:boundary() | {transaction, Patience :: timeout()} | server.
%% The least id that a restore point of the context can have.
-type since() :: pos_integer().
%% Takes over when the frames have run out or been abandoned, and has to close the context or resume it.
-type conclude() :: fun((t(), rewind_stack:outcome() | going_back) -> term()).

-record(context, {id :: id(), kind :: kind(), conclude :: conclude()}).
-opaque t() :: #context{}.

-compile({inline, [open/3, new_id/1, contexts/0]}).

%% @doc Takes over from an unwinding stack.
-spec enter(kind(), since(), conclude()) -> term().
enter(Kind, Since, Conclude) ->
    proceed(open(Kind, Since, Conclude), []).

%% @doc Runs an action with nothing captured.
-spec run(kind(), since(), conclude(), rewind_stack:action()) -> term().
run(Kind, Since, Conclude, Action) ->
    act(open(Kind, Since, Conclude), [], Action).

-spec resume(t(), #place{}, rewind_stack:action()) -> term().
resume(Context, #place{frames = Frames} = Place, Action) ->
    rewind_purge:check(Action),
    drive(Context, Frames, Action, Place).

-spec open(kind(), since(), conclude()) -> #context{}.
open(Kind, Since, Conclude) ->
    Id = new_id(Kind),
    put(?CONTEXTS, [{Id, Since} | contexts()]),
    #context{id = Id, kind = Kind, conclude = Conclude}.

%% A process has one of each of these at a time, and each can go on from where another left off.
-spec new_id(kind()) -> id().
new_id(Kind) when Kind =:= bottom; Kind =:= server -> Kind;
new_id(_) -> erlang:unique_integer().

-spec proceed(#context{}, [rewind_stack:frame()]) -> term().
proceed(Context, Frames) ->
    {Action, Captured} = rewind_stack:captured(),
    act(Context, lists:reverse(Captured, Frames), Action).

-spec act(#context{}, [rewind_stack:frame()], rewind_stack:action()) -> term().
act(#context{id = Id, kind = Kind} = Context, Frames, Action) ->
    drive(Context, Frames, Action, #place{context = Id, frames = Frames, resumable = Kind =/= inner}).

%% The fun may run for ever, so nothing here may keep it, or the state in it, alive.
-spec drive(#context{}, [rewind_stack:frame()], fun((Argument) -> term()), Argument) -> term().
drive(#context{conclude = Conclude} = Context, Frames, Fun, Argument) ->
    try Fun(Argument) of
        ?UNWIND -> proceed(Context, Frames);
        Value -> return(Context, Frames, {ok, Value})
    catch
        exit:?SIGNAL -> Conclude(Context, going_back);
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
return(#context{conclude = Conclude} = Context, [], Outcome) ->
    Conclude(Context, Outcome).

%% Innermost first.
-spec contexts() -> [{id(), since()}].
contexts() ->
    case get(?CONTEXTS) of
        undefined -> [];
        Contexts -> Contexts
    end.

-spec close() -> ok.
close() ->
    _ =
        case contexts() of
            [_, _ | _] = Contexts -> put(?CONTEXTS, tl(Contexts));
            _ -> erase(?CONTEXTS)
        end,
    ok.

-spec id(t()) -> id().
id(#context{id = Id}) -> Id.

-spec kind(t()) -> kind().
kind(#context{kind = Kind}) -> Kind.

%% @doc Of the innermost context.
-spec since() -> since().
since() -> element(2, hd(contexts())).

-spec since_all_but([id()]) -> [since()].
since_all_but(Kept) -> [Since || {Id, Since} <- contexts(), not lists:member(Id, Kept)].

%% @doc Gives the innermost context the restore points from this one on.
-spec extend(since()) -> term().
extend(Since) ->
    [{Id, Own} | Outer] = contexts(),
    put(?CONTEXTS, [{Id, min(Since, Own)} | Outer]).

-spec is_outside() -> boolean().
is_outside() -> get(?CONTEXTS) =:= undefined.

%% @doc For a process that is about to discard its stack.
-spec forget_all() -> term().
forget_all() -> erase(?CONTEXTS).
