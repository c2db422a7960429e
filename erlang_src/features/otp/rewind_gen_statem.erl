%% @private
%% @doc The callbacks of a managed gen_statem. While it is idle they pass the call on, and note what
%% the engine will make of the result. Otherwise `rewind_statem_turn' serves whatever is due, and
%% `rewind_statem_align' brings the engine into line.
-module(rewind_gen_statem).

-export([init/2, state_function/5, handle_event/5, terminate/4, code_change/5]).
-export([started/4]).

-include("../../rewind_runtime.hrl").
-include("rewind_statem.hrl").

-spec init(module(), term()) -> term().
init(Module, Argument) ->
    Result =
        try
            rewind_behaviour:init(Module, Argument)
        catch
            throw:Thrown -> Thrown
        end,
    case Result of
        {ok, State, Data} -> {ok, State, Data, started(Module, State, Data, [])};
        {ok, State, Data, Actions} -> {ok, State, Data, started(Module, State, Data, Actions)};
        _ -> Result
    end.

%% @doc Follows the engine into its first state. Gives the actions that are left to the engine.
-spec started(module(), term(), term(), Actions :: term()) -> term().
started(Module, State, Data, Actions) ->
    put(?GAP, false),
    case rewind_statem_machine:start(Module, State, Data, Actions) of
        error ->
            put(?GAP, Module),
            Actions;
        {_, #transition{outcomes = [{ok, {_, _, Silent}}]} = Transition} = Step ->
            Speculative = rewind_state:is_speculative(),
            _ = Speculative andalso rewind_statem_turn:reply(Transition),
            follow(Module, Step),
            if Speculative -> Silent; true -> Actions end
    end.

%% @doc Any exported function of arity 3 may be a state. One that `format_status' or `callback_mode'
%% calls comes here too.
-spec state_function(module(), atom(), term(), term(), term()) -> term().
state_function(Module, Function, Type, Content, Data) ->
    case rewind_statem_machine:is_event_type(Type) orelse (Type =:= enter andalso is_record(get(?STATEM), transition)) of
        true ->
            handle_event(Module, Type, Content, Function, Data);
        false ->
            put(?GAP, false),
            try
                Module:Function(Type, Content, Data)
            after
                put(?GAP, Module)
            end
    end.

-spec handle_event(module(), term(), term(), term(), term()) -> term().
handle_event(_, Type, Content, State, Data) ->
    put(?GAP, false),
    Event = {Type, Content},
    case get(?STATEM) of
        #machine{} = Known ->
            {Origin, Engine} = rewind_statem_machine:take(Known#machine{state = State, data = Data}, Type),
            case get(?STATE) =:= undefined andalso (Origin =/= mailbox orelse is_plain(Event)) of
                true -> callback(rewind_statem_machine:handle(Engine, Event, Origin));
                false -> turn(Engine, begin_turn(Origin, Engine, Event))
            end;
        #transition{} = Transition ->
            case get(?STATE) of
                undefined -> callback(Transition);
                _ -> turn(Transition, rewind_statem_turn:event(Transition))
            end;
        #ahead{engine = Known} = Ahead ->
            {Origin, Engine} = rewind_statem_machine:take(Known#machine{state = State, data = Data}, Type),
            #machine{timers = Timers} = Machine = machine(Ahead, State, Data),
            IsTimeout = Origin =:= timer orelse Origin =:= zero,
            case not IsTimeout orelse maps:find(Type, Timers) =:= maps:find(Type, Known#machine.timers) of
                true -> turn(Engine, begin_turn(Origin, element(2, rewind_statem_machine:take(Machine, Type)), Event));
                false -> turn(Engine, rewind_statem_turn:message(Machine, {?WAKE, 0}))
            end;
        Plan ->
            rewind_statem_align:proceed(Plan, Event, State)
    end.

-spec is_plain(rewind_statem_machine:event()) -> boolean().
is_plain({info, {?WAKE, _}}) -> false;
is_plain({{call, From}, _}) -> rewind_nif:author(From) =:= none;
is_plain(_) -> true.

%% The engine's state and data count only if `sys:replace_state' has changed them.
-spec machine(#ahead{}, term(), term()) -> #machine{}.
machine(#ahead{machine = Machine, shown = {State, Data}}, State, Data) -> Machine;
machine(#ahead{machine = Machine}, State, Data) -> Machine#machine{state = State, data = Data}.

-spec begin_turn(rewind_statem_machine:origin(), #machine{}, rewind_statem_machine:event()) -> rewind_stack:action().
begin_turn(mailbox, Machine, Event) -> rewind_statem_turn:message(Machine, rewind_statem_machine:message(Event));
begin_turn(Origin, Machine, Event) -> rewind_statem_turn:event(rewind_statem_machine:handle(Machine, Event, Origin)).

%% A turn may end in one that began earlier, so where the engine stands is kept out of its frames.
-spec turn(#machine{} | #transition{}, rewind_stack:action() | unwinding) -> term().
turn(Engine, Action) ->
    put(?STATEM, Engine),
    rewind_statem_align:hand_over(Engine, rewind_context:serve(Action, [])).

%% The fast path. `rewind_stack' knows this function by name as one that tests for ?UNWIND.
-spec callback(#transition{}) -> term().
callback(Transition) ->
    try rewind_statem_turn:dispatch(Transition) of
        ?UNWIND ->
            rewind_statem_turn:adopt(Transition),
            turn(engine(Transition), unwinding);
        Result ->
            returned(Transition, {ok, Result})
    catch
        Class:Reason:Stack -> returned(Transition, {Class, Reason, Stack})
    end.

-spec returned(#transition{}, rewind_stack:outcome()) -> term().
returned(#transition{modules = [Module | _]} = Transition, Outcome) ->
    case get(?STATE) of
        undefined ->
            follow(Module, rewind_statem_machine:step(Transition, Outcome)),
            rewind_stack:deliver(Outcome);
        _ ->
            turn(engine(Transition), fun(_) -> rewind_statem_turn:conclude(Transition, Outcome) end)
    end.

-spec engine(#transition{}) -> #machine{} | #transition{}.
engine(#transition{entering = false, machine = Machine}) -> Machine;
engine(Transition) -> Transition.

-spec follow(Was :: module(), rewind_statem_machine:step()) -> ok.
follow(Was, {Next, #transition{modules = [Module | _]} = Transition}) ->
    put(?GAP, Module),
    _ =
        case Next of
            {done, Machine} -> put(?STATEM, Machine#machine{data = undefined});
            enter -> put(?STATEM, Transition);
            {stop, _} -> ok
        end,
    _ = Module =:= Was orelse rewind_behaviour:is_wrapped(Module) orelse rewind_behaviour:resign(unknown),
    ok.

-spec terminate(module(), term(), term(), term()) -> term().
terminate(Module, Reason, State, Data) ->
    Current =
        case erase(?STATEM) of
            #ahead{} = Ahead -> rewind_statem_turn:shown(machine(Ahead, State, Data));
            #replay{module = Own} when Module =:= rewind_statem_align -> {Own, State, Data};
            _ -> {Module, State, Data}
        end,
    case rewind_behaviour:terminating(Current) of
        {ok, {Last, StableState, StableData}} ->
            erlang:function_exported(Last, terminate, 3) andalso Last:terminate(Reason, StableState, StableData);
        none ->
            ok
    end.

%% @doc A restore point has the old code's data, so none may outlive the change. No action can be
%% given from here, so the engine may have to catch up at its next event.
-spec code_change(module(), term(), term(), term(), term()) -> term().
code_change(Module, Version, State, Data, Extra) ->
    put(?GAP, false),
    try
        case get(?STATEM) of
            #machine{} = Known ->
                Engine = Known#machine{state = State, data = Data},
                change(Engine, Engine, Version, Extra);
            #ahead{engine = Known} = Ahead ->
                change(Known#machine{state = State, data = Data}, machine(Ahead, State, Data), Version, Extra);
            _ ->
                terminating
        end
    after
        put(?GAP, Module),
        _ = (get(?STATE) =:= undefined andalso is_record(get(?STATEM), machine)) orelse (self() ! {?WAKE, 0})
    end.

-spec change(#machine{}, #machine{}, term(), term()) -> term().
change(#machine{modules = Modules} = Engine, Machine, Version, Extra) ->
    case rewind_statem_turn:stabilize(Machine) of
        {rest, #machine{modules = [Module | _], state = State, data = Data} = Stable} ->
            note(Engine, Stable),
            Result =
                try
                    Module:code_change(Version, State, Data, Extra)
                catch
                    throw:Thrown -> Thrown
                end,
            case Result of
                {ok, NewState, NewData} ->
                    Changed = refresh(Stable#machine{state = NewState, data = NewData}),
                    Shown = if Stable#machine.modules =:= Modules -> Engine#machine{state = NewState, data = NewData}; true -> Engine end,
                    note(refresh(Shown), Changed),
                    {ok, Shown#machine.state, Shown#machine.data};
                _ ->
                    Result
            end;
        Ending ->
            put(?STATEM, #due{engine = Engine, result = Ending}),
            terminating
    end.

-spec refresh(#machine{}) -> #machine{}.
refresh(#machine{modules = [Module | _]} = Machine) ->
    case rewind_statem_machine:mode(Module) of
        {ok, Mode} -> Machine#machine{mode = Mode};
        {error, _} -> Machine
    end.

-spec note(Engine :: #machine{}, #machine{}) -> term().
note(Machine, Machine) ->
    put(?STATEM, Machine#machine{data = undefined});
note(#machine{state = State, data = Data} = Engine, Machine) ->
    put(?STATEM, #ahead{engine = Engine, machine = Machine, shown = {State, Data}}).
