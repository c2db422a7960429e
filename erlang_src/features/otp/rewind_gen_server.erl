%% @private
%% @doc The callbacks of a managed gen_server. While the server is idle they only pass the call on.
%% Otherwise they serve whatever is due in one turn, reply themselves, and give the engine the
%% resulting state.
-module(rewind_gen_server).

-export([init/2, handle_call/4, handle_cast/3, handle_info/3, handle_continue/3, terminate/3, code_change/4]).
-export([default_handle_info/3, started/1]).

-include("../../rewind_runtime.hrl").

%% The timeout or hibernation that the engine was last asked for, which a wake-up must not cancel.
-define(NEXT, '$rewind_next').
%% Marks the message of a timer action while the server is not idle. A rollback sets the timer again,
%% so it must not put the message back too.
-define(EXPIRED, '$rewind_expired').

-type next() :: rewind_server_action:next().
%% What a callback is run for.
-type event() :: {message, term()} | timeout | {continue, term()}.
%% Only for an event that the engine has received itself can it be given the callback's result.
-type source() :: engine | post.

-compile({inline, [dispatch/3, pass/3, remember/1, remembered/0]}).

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
    case get(?STATE) =:= undefined andalso rewind_nif:author(From) =:= none of
        true -> callback(Module, Event, State, engine);
        false -> turn(Module, Event, State)
    end.

-spec handle_cast(module(), term(), term()) -> term().
handle_cast(Module, Request, State) ->
    handle(Module, {message, {'$gen_cast', Request}}, State).

-spec handle_info(module(), term(), term()) -> term().
handle_info(Module, {?WAKE, Id} = Wake, State) ->
    Server = #server{module = Module, state = State, next = remembered()},
    case Id > 0 andalso rewind_history:serve(Id, {State, fun(Back) -> gap(Server, Back) end}) of
        {message, {system, _, {terminate, Reason}}} ->
            put(?GAP, false),
            rewind_context:serve(fun(_) -> finish(Server, none, {ok, {stop, Reason, State}}, Reason) end, []);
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
            handle(Module, case rewind_receive:remaining(Deadline) =< 1 of true -> timeout; false -> {message, timeout} end, State);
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
    put(?GAP, false),
    try
        Module:code_change(Version, stable_state(State), Extra)
    after
        put(?GAP, Module),
        _ = get(?STATE) =:= undefined orelse (self() ! {?WAKE, 0})
    end.

-spec stable_state(term()) -> term().
stable_state(State) ->
    Settle = fun(_) ->
        _ = rewind_engine:run(quit),
        rewind_history:sync(),
        {noreply, State}
    end,
    case get(?STATE) =/= undefined andalso rewind_context:serve(Settle, []) of
        false -> State;
        Result when element(1, Result) =:= noreply -> element(2, Result);
        {stop, Reason, _} -> exit(Reason)
    end.

%% @doc What gen_server does for a module without `handle_info/2'.
-spec default_handle_info(module(), term(), State) -> {noreply, State}.
default_handle_info(Module, Message, State) ->
    logger:warning(
        #{label => {gen_server, no_handle_info}, module => Module, message => Message},
        #{domain => [otp], report_cb => fun gen_server:format_log/2, error_logger => #{tag => warning_msg, report_cb => fun gen_server:format_log/1}}
    ),
    {noreply, State}.

-spec handle(module(), event(), term()) -> term().
handle(Module, Event, State) ->
    case get(?STATE) of
        undefined -> callback(Module, Event, State, engine);
        _ -> turn(Module, Event, State)
    end.

%% The fast path. `rewind_stack' knows this function by name as one that tests for ?UNWIND.
-spec callback(module(), event(), term(), source()) -> term().
callback(Module, Event, State, Source) ->
    put(?GAP, false),
    try dispatch(Module, Event, State) of
        ?UNWIND ->
            put(?BEFORE, {State}),
            Server = #server{module = Module, state = State, next = infinity},
            _ = rewind_stack:push({guard, fun(Thunk) -> run(Server, Event, Thunk) end}),
            rewind_context:serve(unwinding, []);
        Result ->
            returned(Module, Event, State, Source, Result)
    catch
        throw:Result -> returned(Module, Event, State, Source, Result);
        Class:Reason:Stack -> complete(Module, Event, State, Source, {Class, Reason, Stack})
    end.

-spec returned(module(), event(), term(), source(), term()) -> term().
returned(Module, Event, State, Source, Result) ->
    case {get(?STATE), Event, Result} of
        {undefined, _, {reply, _, _, Next}} when Source =:= engine ->
            pass(Module, next(Next), Result);
        {undefined, _, {noreply, _, Next}} when Source =:= engine ->
            pass(Module, next(Next), Result);
        {undefined, _, _} when Source =:= engine ->
            pass(Module, infinity, Result);
        {#state{stash = [], opened = false}, {message, {'$gen_call', From, _}}, {reply, Reply, Later}} ->
            case rewind_send:hand_over(From, Reply) of
                true -> pass(Module, infinity, {noreply, Later});
                false -> complete(Module, Event, State, Source, {ok, Result})
            end;
        _ ->
            complete(Module, Event, State, Source, {ok, Result})
    end.

-spec pass(module(), next(), Result) -> Result.
pass(Module, Next, Result) ->
    put(?GAP, Module),
    remember(Next),
    Result.

%% Finishes in a context what the fast path has begun.
-spec complete(module(), event(), term(), source(), rewind_stack:outcome()) -> term().
complete(Module, Event, State, Source, Outcome) ->
    Server = #server{module = Module, state = State, next = infinity},
    case get(?STATE) of
        undefined when Source =:= engine -> rewind_stack:deliver(pass(Module, infinity, Outcome));
        _ -> rewind_context:serve(fun(_) -> conclude(Server, Event, Outcome) end, [])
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
    case get(?STATE) of
        undefined -> rewind_server_action:write(Timer);
        _ -> rewind_server_action:write({timer, Kind, Due, {?EXPIRED, Message}})
    end;
action(Next) ->
    rewind_server_action:write(Next).

-spec remember(next()) -> term().
remember(Next) when Next =:= infinity; element(1, Next) =:= continue -> get(?NEXT) =:= undefined orelse erase(?NEXT);
remember(Next) -> put(?NEXT, Next).

-spec remembered() -> next().
remembered() ->
    case get(?NEXT) of
        undefined -> infinity;
        Next -> Next
    end.

-spec turn(module(), event() | {?EXPIRED, term()}, term()) -> term().
turn(Module, Event, State) ->
    case get(?STATE) of
        #state{dying = {_, _}} = Dying ->
            stop(Event, Dying, State);
        _ ->
            put(?GAP, false),
            Next = remembered(),
            rewind_context:serve(fun(Place) -> begin_turn(#server{module = Module, state = State, next = Next}, Event, Place) end, [])
    end.

-spec begin_turn(#server{}, event() | {?EXPIRED, term()}, #place{}) -> term().
begin_turn(Server, {message, Message}, Place) ->
    rewind_behaviour:arrive(Message),
    gap(Server, Place);
begin_turn(Server, {?EXPIRED, Message}, _) ->
    rewind_history:sync(),
    serve(Server, {message, Message});
begin_turn(Server, Event, _) ->
    rewind_history:sync(),
    serve(Server, Event).

-spec gap(#server{}, #place{}) -> term().
gap(#server{state = State} = Server, Place) ->
    put(?BEFORE, {State}),
    case rewind_behaviour:next(Place, fun(Back) -> gap(Server, Back) end) of
        none -> yield(Server);
        {stop, Reason} -> finish(Server, none, {ok, {stop, Reason, State}}, Reason);
        {message, Message} = Event -> ?RECORD(serving({Server#server.module, State}, Message)), serve(Server, Event)
    end.

-spec serve(#server{}, event()) -> term().
serve(#server{module = Module, state = State} = Server, Event) ->
    put(?BEFORE, {State}),
    run(Server, Event, fun() -> dispatch(Module, Event, State) end).

-spec run(#server{}, event(), fun(() -> term())) -> term().
run(Server, Event, Callback) ->
    rewind_stack:protect(Callback, fun(Outcome) -> conclude(Server, Event, Outcome) end).

-spec conclude(#server{}, event(), rewind_stack:outcome()) -> term().
conclude(Server, Event, Outcome) ->
    case rewind_behaviour:close_callback(Outcome) of
        {ok, Result} -> ?RECORD(served(Server#server.module, Result)), act(Server, Event, Result);
        {throw, Result, _} -> ?RECORD(served(Server#server.module, Result)), act(Server, Event, Result);
        Exception -> finish(Server, Event, Exception, rewind_ending:reason(Exception))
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
    rewind_history:sync(),
    case rewind_state:is_speculative() of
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
    case get(?STATE) of
        #state{stash = [_ | _]} -> rewind_stack:begin_capture(fun(Place) -> gap(Server, Place) end);
        _ -> yield(Server)
    end.

-spec yield(#server{}) -> {noreply, term()} | {noreply, term(), term()}.
yield(#server{module = Module, state = State, next = Next}) ->
    erase(?BEFORE),
    rewind_state:release(rewind_state:read()),
    put(?GAP, Module),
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
            rewind_state:write((rewind_state:read())#state{dying = {Event, Outcome}}),
            {noreply, State, Event};
        _ ->
            Message = case Event of timeout -> timeout; {message, Received} -> Received end,
            rewind_mailbox:flush_ahead(Message),
            rewind_state:write((rewind_state:read())#state{dying = {{message, Message}, Outcome}}),
            {noreply, State}
    end.

-spec stop(event(), #state{}, term()) -> term().
stop(Event, #state{dying = {Event, Outcome}} = Dying, _) ->
    rewind_state:release(Dying#state{dying = none}),
    rewind_stack:deliver(Outcome);
stop({message, Message}, _, State) ->
    %% It slipped in ahead. `terminate' may still want it.
    self() ! Message,
    {noreply, State}.
