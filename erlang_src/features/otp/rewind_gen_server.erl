%% @private
%% @doc The callbacks of a managed gen_server. While the server is idle they only pass the call on.
%% Otherwise they serve whatever is due in one turn, reply themselves, and give the engine the
%% resulting state.
-module(rewind_gen_server).

-export([init/2, handle_call/4, handle_cast/3, handle_info/3, handle_continue/3, terminate/3, code_change/4]).
-export([default_handle_info/3, started/1]).

-include("../../rewind_runtime.hrl").

%% Marks the message of a timer action while the server is not idle. A rollback sets the timer again,
%% so it must not put the message back too.
-define(EXPIRED, '$rewind_expired').

-type next() :: rewind_server_action:next().
%% What a callback is run for.
-type event() :: {message, term()} | timeout | {continue, term()}.
%% Only for an event that the engine has received itself can it be given the callback's result.
-type source() :: engine | post.

-compile({inline, [dispatch/3, returned/5, pass/3, remembered/0]}).

-record(server, {module :: module(), state :: term(), next :: next()}).

-spec init(module(), term()) -> term().
init(Module, Argument) ->
    try rewind_behaviour:init(Module, Argument) of
        Result -> started(Result)
    catch
        throw:Result -> started(Result)
    end.

-spec started(term()) -> term().
started({ok, State, Action} = Result) ->
    Next = next(Action),
    remember(Next),
    case Next of
        {timer, _, _, _} -> {ok, State, action(Next)};
        _ -> Result
    end;
started(Result) ->
    Result.

-spec handle_call(module(), term(), gen_server:from(), term()) -> term().
handle_call(Module, Request, From, State) ->
    Event = {message, {'$gen_call', From, Request}},
    case ?IS_IDLE andalso rewind_query:author(From) =:= none of
        true -> callback(Module, Event, State, engine);
        false -> turn(Module, Event, State)
    end.

-spec handle_cast(module(), term(), term()) -> term().
handle_cast(Module, Request, State) ->
    handle(Module, {message, {'$gen_cast', Request}}, State).

-spec handle_info(module(), term(), term()) -> term().
handle_info(Module, {?WAKE, Id} = Wake, State) ->
    Server = #server{module = Module, state = State, next = remembered()},
    case Id > 0 andalso rewind_behaviour:serve(Id, State, fun(Back) -> gap(Server, Back) end) of
        {message, {system, _, {terminate, Reason}}} ->
            rewind_role:in_callback(),
            in_context(fun(_) -> finish(Server, none, {ok, {stop, Reason, State}}, Reason) end);
        {message, _} = Event ->
            callback(Module, Event, State, post);
        _ ->
            turn(Module, {message, Wake}, State)
    end;
handle_info(Module, {?EXPIRED, _} = Expired, State) ->
    turn(Module, Expired, State);
handle_info(Module, timeout, State) ->
    case get(?NEXT) of
        {deadline, Deadline} ->
            %% The engine's timer may fire within the millisecond that the deadline is rounded up by.
            IsDue = rewind_deadline:remaining(Deadline) =< 1,
            handle(Module, if IsDue -> timeout; true -> {message, timeout} end, State);
        _ ->
            handle(Module, {message, timeout}, State)
    end;
handle_info(Module, Message, State) ->
    handle(Module, {message, Message}, State).

-spec handle_continue(module(), term(), term()) -> term().
handle_continue(Module, Continue, State) ->
    handle(Module, {continue, Continue}, State).

-spec terminate(module(), term(), term()) -> term().
terminate(Module, Reason, State) ->
    case rewind_behaviour:terminating(State) of
        {ok, Stable} -> Module:terminate(Reason, Stable);
        none -> ok
    end.

%% @doc A restore point has the old code's state, so none may outlive the change.
-spec code_change(module(), term(), term(), term()) -> term().
code_change(Module, Version, State, Extra) ->
    rewind_role:in_callback(),
    try
        Module:code_change(Version, stable_state(State), Extra)
    after
        rewind_role:between_callbacks(Module),
        _ = ?IS_IDLE orelse (self() ! {?WAKE, 0})
    end.

-spec stable_state(term()) -> term().
stable_state(State) ->
    case not ?IS_IDLE andalso in_context(rewind_behaviour:quit({noreply, State})) of
        false -> State;
        Result when element(1, Result) =:= noreply -> element(2, Result);
        {stop, Reason, _} -> exit(Reason)
    end.

%% @doc What gen_server does for a module without `handle_info/2'.
-spec default_handle_info(module(), term(), State) -> {noreply, State}.
default_handle_info(Module, Message, State) ->
    logger:warning(
        #{label => {gen_server, no_handle_info}, module => Module, message => Message},
        #{
            domain => [otp],
            report_cb => fun gen_server:format_log/2,
            error_logger => #{tag => warning_msg, report_cb => fun gen_server:format_log/1}
        }
    ),
    {noreply, State}.

-spec handle(module(), event(), term()) -> term().
handle(Module, Event, State) ->
    case ?IS_IDLE of
        true -> callback(Module, Event, State, engine);
        false -> turn(Module, Event, State)
    end.

%% The fast path. `rewind_stack' knows this function by name as one that tests for ?UNWIND.
-spec callback(module(), event(), term(), source()) -> term().
callback(Module, Event, State, Source) ->
    rewind_role:in_callback(),
    try dispatch(Module, Event, State) of
        ?UNWIND ->
            rewind_role:set_callback_state(State),
            Server = #server{module = Module, state = State, next = infinity},
            _ = rewind_stack:push({guard, fun(Thunk) -> run(Server, Event, Thunk) end}),
            resumed(rewind_driver:enter(server));
        Result ->
            returned(Module, Event, State, Source, Result)
    catch
        throw:Result -> returned(Module, Event, State, Source, Result);
        Class:Reason:Stack -> complete(Module, Event, State, Source, {Class, Reason, Stack})
    end.

-spec returned(module(), event(), term(), source(), term()) -> term().
returned(Module, Event, State, Source, Result) ->
    case {?IS_IDLE, Event, Result} of
        {true, _, {reply, _, _, Next}} when Source =:= engine ->
            pass(Module, next(Next), Result);
        {true, _, {noreply, _, Next}} when Source =:= engine ->
            pass(Module, next(Next), Result);
        {true, _, _} when Source =:= engine ->
            pass(Module, infinity, Result);
        {false, {message, {'$gen_call', From, _}}, {reply, Reply, Later}} ->
            IsDone = rewind_stash:stash() =:= [] andalso not rewind_course:has_opened(),
            case IsDone andalso rewind_send:hand_over(From, Reply) of
                true -> pass(Module, infinity, {noreply, Later});
                false -> complete(Module, Event, State, Source, {ok, Result})
            end;
        _ ->
            complete(Module, Event, State, Source, {ok, Result})
    end.

-spec pass(module(), next(), Result) -> Result.
pass(Module, Next, Result) ->
    rewind_role:between_callbacks(Module),
    _ = Next =:= infinity andalso get(?NEXT) =:= undefined orelse remember(Next),
    Result.

%% Finishes in a context what the fast path has begun.
-spec complete(module(), event(), term(), source(), rewind_stack:outcome()) -> term().
complete(Module, Event, State, Source, Outcome) ->
    Server = #server{module = Module, state = State, next = infinity},
    case ?IS_IDLE andalso Source =:= engine of
        true -> rewind_stack:deliver(pass(Module, infinity, Outcome));
        false -> in_context(fun(_) -> conclude(Server, Event, Outcome) end)
    end.

-spec dispatch(module(), event(), term()) -> term().
dispatch(Module, {message, {'$gen_call', From, Request}}, State) -> Module:handle_call(Request, From, State);
dispatch(Module, {message, {'$gen_cast', Request}}, State) -> Module:handle_cast(Request, State);
dispatch(Module, {message, Message}, State) -> Module:handle_info(Message, State);
dispatch(Module, timeout, State) -> Module:handle_info(timeout, State);
dispatch(Module, {continue, Continue}, State) -> Module:handle_continue(Continue, State).

-spec next(term()) -> next().
next(Action) ->
    rewind_server_action:read(Action).

-spec action(next()) -> term().
action({timer, Kind, Due, Message} = Timer) ->
    case ?IS_IDLE of
        true -> rewind_server_action:write(Timer);
        false -> rewind_server_action:write({timer, Kind, Due, {?EXPIRED, Message}})
    end;
action(Next) ->
    rewind_server_action:write(Next).

-spec remember(next()) -> term().
remember(Next) when Next =:= infinity; element(1, Next) =:= continue -> erase(?NEXT);
remember(Next) -> put(?NEXT, Next).

-spec remembered() -> next().
remembered() ->
    case get(?NEXT) of
        undefined -> infinity;
        Next -> Next
    end.

-spec turn(module(), event() | {?EXPIRED, term()}, term()) -> term().
turn(Module, Event, State) ->
    case rewind_course:stopping() of
        {ok, Last} ->
            stop(Event, Last, State);
        none ->
            rewind_role:in_callback(),
            Server = #server{module = Module, state = State, next = remembered()},
            in_context(fun(Place) -> begin_turn(Server, Event, Place) end)
    end.

-spec in_context(rewind_stack:action()) -> term().
in_context(Action) ->
    resumed(rewind_driver:run(server, Action)).

-spec resumed(term()) -> term().
resumed(escape) -> rewind_hibernate:escape();
resumed(Result) -> Result.

-spec begin_turn(#server{}, event() | {?EXPIRED, term()}, #place{}) -> term().
begin_turn(Server, {message, Message}, Place) ->
    rewind_behaviour:arrive(Message),
    gap(Server, Place);
begin_turn(Server, {?EXPIRED, Message}, _) ->
    rewind_sync:catch_up(),
    serve(Server, {message, Message});
begin_turn(Server, Event, _) ->
    rewind_sync:catch_up(),
    serve(Server, Event).

-spec gap(#server{}, #place{}) -> term().
gap(#server{state = State} = Server, Place) ->
    rewind_role:set_callback_state(State),
    case rewind_behaviour:next(Place, fun(Back) -> gap(Server, Back) end) of
        none -> yield(Server);
        {stop, Reason} -> finish(Server, none, {ok, {stop, Reason, State}}, Reason);
        {message, Message} = Event ->
            ?RECORD(rewind_record_status:serving({Server#server.module, State}, Message)),
            serve(Server, Event)
    end.

-spec serve(#server{}, event()) -> term().
serve(#server{module = Module, state = State} = Server, Event) ->
    rewind_role:set_callback_state(State),
    run(Server, Event, fun() -> dispatch(Module, Event, State) end).

-spec run(#server{}, event(), fun(() -> term())) -> term().
run(Server, Event, Callback) ->
    rewind_stack:protect(Callback, fun(Outcome) -> conclude(Server, Event, Outcome) end).

-spec conclude(#server{}, event(), rewind_stack:outcome()) -> term().
conclude(Server, Event, Outcome) ->
    case rewind_behaviour:close_callback(Outcome) of
        {ok, Result} -> ?RECORD(rewind_record_status:served(Server#server.module, Result)), act(Server, Event, Result);
        {throw, Result, _} ->
            ?RECORD(rewind_record_status:served(Server#server.module, Result)),
            act(Server, Event, Result);
        Exception -> finish(Server, Event, Exception, rewind_stack:exit_reason(Exception))
    end.

-spec act(#server{}, event(), term()) -> term().
act(Server, {message, {'$gen_call', From, _}}, {reply, Reply, State}) ->
    rewind_send:reply(From, Reply),
    proceed(Server#server{state = State, next = infinity});
act(Server, {message, {'$gen_call', From, _}} = Event, {reply, Reply, State, Action} = Result) ->
    with_action(Server, Event, Result, Action, fun(Next) ->
        rewind_send:reply(From, Reply),
        proceed(Server#server{state = State, next = Next})
    end);
act(Server, _, {noreply, State}) ->
    proceed(Server#server{state = State, next = infinity});
act(Server, Event, {noreply, State, Action} = Result) ->
    with_action(Server, Event, Result, Action, fun(Next) -> proceed(Server#server{state = State, next = Next}) end);
act(Server, {message, {'$gen_call', From, _}} = Event, {stop, Reason, Reply, State} = Result) ->
    rewind_sync:catch_up(),
    case rewind_history:is_speculative() of
        true ->
            rewind_send:reply(From, Reply),
            act(Server, Event, {stop, Reason, State});
        false ->
            finish(Server, Event, {ok, Result}, Reason)
    end;
act(Server, Event, {stop, Reason, _} = Result) ->
    finish(Server, Event, {ok, Result}, Reason);
act(Server, Event, Result) ->
    finish(Server, Event, {ok, Result}, {bad_return_value, Result}).

%% An action that Rewind does not know ends the server as a bad one does, even if the engine would
%% take it: nothing says what a rollback should do about it.
-spec with_action(#server{}, event(), Result :: term(), Action :: term(), fun((next()) -> term())) -> term().
with_action(#server{state = State} = Server, Event, Result, Action, Continue) ->
    case next(Action) of
        {unknown, _} ->
            Reason = {bad_return_value, Result},
            finish(Server, Event, {ok, {stop, Reason, State}}, Reason);
        Next ->
            Continue(Next)
    end.

-spec proceed(#server{}) -> term().
proceed(#server{next = {timer, _, now, Message}} = Server) ->
    serve(Server#server{next = infinity}, {message, Message});
proceed(#server{next = {continue, _} = Continue} = Server) ->
    serve(Server#server{next = infinity}, Continue);
proceed(Server) ->
    case rewind_stash:stash() of
        [_ | _] -> rewind_driver:begin_capture(fun(Place) -> gap(Server, Place) end);
        _ -> yield(Server)
    end.

-spec yield(#server{}) -> {noreply, term()} | {noreply, term(), term()}.
yield(#server{module = Module, state = State, next = Next}) ->
    rewind_behaviour:yield(),
    rewind_role:between_callbacks(Module),
    remember(Next),
    case Next of
        infinity -> {noreply, State};
        _ -> {noreply, State, action(Next)}
    end.

%% Once the end is stable, the engine is handed the event again and gets the outcome as the
%% callback's own, so that `terminate' and the crash report show what they would have shown.
-spec finish(#server{}, event() | none, rewind_stack:outcome(), Reason :: term()) -> term().
finish(#server{state = State} = Server, Event, Outcome, Reason) ->
    rewind_behaviour:finish(Reason),
    _ = yield(Server#server{next = infinity}),
    case Event of
        none ->
            rewind_stack:deliver(Outcome);
        {continue, _} ->
            begin_stopping({Event, Outcome}),
            {noreply, State, Event};
        _ ->
            Message = case Event of timeout -> timeout; {message, Received} -> Received end,
            rewind_stash:flush_ahead(Message),
            begin_stopping({{message, Message}, Outcome}),
            {noreply, State}
    end.

%% The process has no more use for the error of a checkpoint that failed.
-spec begin_stopping({event(), rewind_stack:outcome()}) -> ok.
begin_stopping(Last) ->
    _ = rewind_course:is_undone() andalso rewind_undo:restored(false),
    rewind_course:begin_stopping(Last).

-spec stop(event(), {event(), rewind_stack:outcome()}, term()) -> term().
stop(Event, {Event, Outcome}, _) ->
    rewind_course:end_stopping(),
    rewind_sync:release(),
    rewind_stack:deliver(Outcome);
stop({message, Message}, _, State) ->
    %% It slipped in ahead. `terminate' may still want it.
    self() ! Message,
    {noreply, State}.
