%% @private
%% @doc Captures the stack by unwinding it: each instrumented frame, on seeing ?UNWIND returned,
%% hands over a fun for the rest of its work. Where the instrumented frames end, a context
%% runs those funs instead. Until then the code pays one comparison per call.
%%
%% This module's own frames count as instrumented, so each call that it makes tests for ?UNWIND.
-module(rewind_stack).

-export([push/1, unwind/0, unwind/1, barrier/0]).
-export([capture/2, begin_capture/2, captured/0, bind/2, attempt/2, protect/2, deliver/1, is_instrumented/1]).
-export([is_shallow/0, exit_reason/1]).
-export_type([frame/0, action/0, outcome/0, boundary/0]).

-include("../rewind_runtime.hrl").

%% In words.
-define(DEEP, 1000).

-type frame() :: fun((term()) -> term()) | {guard, fun((fun(() -> term())) -> term())}.
%% Runs where the stack was captured, and gives the value for its innermost frame.
-type action() :: fun((#place{}) -> term()).
-type outcome() :: {ok, term()} | {error | exit | throw, Reason :: term(), erlang:stacktrace()}.
%% What is known of the callers: all are instrumented, nothing, or there are many and this module is.
-type way() :: clear | unknown | {deep, module(), BacktraceDepth :: non_neg_integer()}.
%% What the instrumented frames end at: the end of the process, or uninstrumented code that is or is not
%% itself called by instrumented code.
-type boundary() :: bottom | inner | entry.
%% Opens the context that takes over there.
-type enter() :: fun((boundary()) -> term()).
-type unwinding() :: {action(), [frame()], way(), enter()}.

%% @doc Must be reached by tail calls alone from the code whose continuation is wanted.
-spec capture(action(), enter()) -> term().
capture(Action, Enter) ->
    _ = begin_capture(Action, Enter),
    unwind().

%% @doc The same, for a caller that is known to test for ?UNWIND.
-spec begin_capture(action(), enter()) -> ?UNWIND.
begin_capture(Action, Enter) ->
    put(?UNWINDING, {Action, [], unknown, Enter}),
    ?UNWIND.

-spec push(frame()) -> ?UNWIND.
push(Frame) ->
    {Action, Frames, Way, Enter} = get(?UNWINDING),
    put(?UNWINDING, {Action, [Frame | Frames], Way, Enter}),
    ?UNWIND.

-spec unwind(frame()) -> term().
unwind(Frame) ->
    _ = push(Frame),
    unwind().

%% @doc Passes ?UNWIND to the caller if it will understand, and otherwise stops unwinding here.
-spec unwind() -> term().
unwind() ->
    case get(?UNWINDING) of
        {_, _, clear, _} -> ?UNWIND;
        {_, _, {deep, Module, Depth}, _} = Unwinding -> glance(Unwinding, Module, Depth);
        Unwinding -> look(Unwinding)
    end.

%% A look at the stack is the dear part of a capture, so one that sees a context ahead, and nothing
%% uninstrumented before it, does for the rest.
-spec look(unwinding()) -> term().
look(Unwinding) ->
    case process_info(self(), current_stacktrace) of
        {_, [_ | [_ | _] = Callers]} ->
            case way(Callers, blocked) of
                blocked ->
                    enter(boundary(Callers));
                clear ->
                    pass(Unwinding, clear);
                unknown ->
                    case process_info(self(), stack_size) of
                        {_, Words} when Words > ?DEEP ->
                            pass(Unwinding, {deep, element(1, hd(Callers)), backtrace_depth()});
                        _ -> pass(Unwinding, unknown)
                    end
            end;
        {_, _} ->
            _ = is_shallow() andalso rewind_error:raise(backtrace_depth),
            enter(bottom)
    end.

%% @doc Whether stack traces are cut too short to show the caller of a caller.
-spec is_shallow() -> boolean().
is_shallow() ->
    length([Entry || {_, _, _, _} = Entry <- fill(3)]) < 3.

%% A stack trace shows a recursion as one entry, and goes through all of it to find the next. So a
%% look at each of its frames would be quadratic. This fills the trace up to its last entry first.
-spec glance(unwinding(), Instrumented :: module(), non_neg_integer()) -> term().
glance(Unwinding, Known, Depth) ->
    case lists:reverse(fill(Depth - 2)) of
        [{Known, _, _, _}, {?MODULE, glance, _, _} | _] ->
            ?UNWIND;
        [{Module, _, _, _}, {?MODULE, glance, _, _} | _] ->
            case tests_result(Module) of
                true -> pass(Unwinding, {deep, Module, Depth});
                false -> look(Unwinding)
            end;
        _ ->
            look(Unwinding)
    end.

%% The flag cannot be read without setting it. It is 64 at most.
-spec backtrace_depth() -> non_neg_integer().
backtrace_depth() ->
    length([Entry || {_, _, _, _} = Entry <- fill(64)]).

%% The stack trace from under so many frames, which alternate so that each has its own entry.
-spec fill(integer()) -> [term()].
fill(Frames) when Frames =< 1 -> element(2, process_info(self(), current_stacktrace));
fill(Frames) -> [fill | refill(Frames - 1)].

-spec refill(pos_integer()) -> [term()].
refill(1) -> element(2, process_info(self(), current_stacktrace));
refill(Frames) -> [refill | fill(Frames - 1)].

-spec pass(unwinding(), way()) -> ?UNWIND.
pass({Action, Frames, _, Enter}, Way) ->
    put(?UNWINDING, {Action, Frames, Way, Enter}),
    ?UNWIND.

-spec barrier() -> term().
barrier() ->
    enter(inner).

-spec enter(boundary()) -> term().
enter(Boundary) ->
    {_, _, _, Enter} = get(?UNWINDING),
    Enter(Boundary).

%% @doc Ends a capture. The frames are outermost first.
-spec captured() -> {action(), [frame()]}.
captured() ->
    {Action, Frames, _, _} = erase(?UNWINDING),
    {Action, Frames}.

%% @doc `Next(Fun())', in a way that can be captured.
-spec bind(fun(() -> term()), fun((term()) -> term())) -> term().
bind(Fun, Next) ->
    case Fun() of
        ?UNWIND -> unwind(Next);
        Value -> Next(Value)
    end.

%% @doc `Fun()', or `Handler' on its exception, in a way that can be captured.
-spec attempt(fun(() -> term()), fun((error | exit | throw, term(), erlang:stacktrace()) -> term())) -> term().
attempt(Fun, Handler) ->
    try Fun() of
        ?UNWIND -> unwind({guard, fun(Thunk) -> attempt(Thunk, Handler) end});
        Value -> Value
    catch
        exit:?SIGNAL -> exit(?SIGNAL);
        Class:Reason:Stack -> Handler(Class, Reason, Stack)
    end.

%% @doc Gives `Next' the outcome of `Fun'. Must be reached by tail calls from an action.
-spec protect(fun(() -> term()), fun((outcome()) -> term())) -> term().
protect(Fun, Next) ->
    try Fun() of
        ?UNWIND -> push({guard, fun(Thunk) -> protect(Thunk, Next) end});
        Value -> Next({ok, Value})
    catch
        exit:?SIGNAL -> exit(?SIGNAL);
        Class:Reason:Stack -> Next({Class, Reason, Stack})
    end.

-spec deliver(outcome()) -> term().
deliver({ok, Value}) -> Value;
deliver({Class, Reason, Stack}) -> erlang:raise(Class, Reason, Stack).

-spec way([tuple()], blocked | unknown) -> clear | blocked | unknown.
way([{rewind_context, drive, _, _} | _], _) ->
    clear;
way([{Module, callback, _, _} | _], _) when Module =:= rewind_gen_server; Module =:= rewind_gen_statem ->
    clear;
way([{Module, _, _, _} | Below], SoFar) ->
    case Module =:= ?MODULE orelse tests_result(Module) of
        true -> way(Below, unknown);
        false -> SoFar
    end;
way([], SoFar) ->
    SoFar.

%% A frame of old code may be from before the module was instrumented.
-spec tests_result(module()) -> boolean().
tests_result(Module) ->
    is_instrumented(Module) andalso
        not (erlang:check_old_code(Module) andalso erlang:check_process_code(self(), Module)).

-spec is_instrumented(module()) -> boolean().
is_instrumented(Module) ->
    erlang:function_exported(Module, ?MARK, 0).

%% The list is cut at the system's backtrace depth. An `inner' boundary that is taken for an `entry'
%% gets a restore point that it has to give up again, which is as safe.
-spec boundary([tuple(), ...]) -> boundary().
boundary([{proc_lib, Start, _, _}]) when Start =:= init_p; Start =:= init_p_do_apply; Start =:= wake_up ->
    bottom;
boundary([{Module, _, _, _} | _]) when Module =:= lists; Module =:= maps; Module =:= 'Elixir.Enum' ->
    inner;
boundary([_ | Below]) ->
    case lists:any(fun({Module, _, _, _}) -> Module =:= rewind_context orelse is_instrumented(Module) end, Below) of
        true -> inner;
        false -> entry
    end.

%% @doc The exit reason of a process whose code has this outcome.
-spec exit_reason(outcome()) -> term().
exit_reason({ok, _}) -> normal;
exit_reason({exit, Reason, _}) -> Reason;
exit_reason({error, Reason, Stack}) -> {Reason, Stack};
exit_reason({throw, Thrown, Stack}) -> {{nocatch, Thrown}, Stack}.
