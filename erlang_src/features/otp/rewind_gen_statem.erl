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
    rewind_role:in_callback(),
    case rewind_statem_machine:start(Module, State, Data, Actions) of
        error ->
            rewind_role:between_callbacks(Module),
            Actions;
        {_, #transition{outcomes = [{ok, {_, _, Silent}}]} = Transition} = Step ->
            Speculative = rewind_history:is_speculative(),
            _ = Speculative andalso rewind_statem_turn:reply(Transition),
            follow(Module, Step),
            if Speculative -> Silent; true -> Actions end
    end.

%% @doc Any exported function of arity 3 may be a state. One that `format_status' or `callback_mode'
%% calls comes here too.
-spec state_function(module(), atom(), term(), term(), term()) -> term().
state_function(Module, Function, Type, Content, Data) ->
    IsEntering = Type =:= enter andalso is_record(rewind_role:statem(), transition),
    case IsEntering orelse rewind_statem_machine:is_event_type(Type) of
        true ->
            handle_event(Module, Type, Content, Function, Data);
        false ->
            rewind_role:in_callback(),
            try
                Module:Function(Type, Content, Data)
            after
                rewind_role:between_callbacks(Module)
            end
    end.

-spec handle_event(module(), term(), term(), term(), term()) -> term().
handle_event(_, Type, Content, State, Data) ->
    rewind_role:in_callback(),
    Event = {Type, Content},
    case rewind_role:statem() of
        #machine{} = Known ->
            {Origin, Engine} = rewind_statem_machine:take(Known#machine{state = State, data = Data}, Type),
            case ?IS_IDLE andalso (Origin =/= mailbox orelse is_plain(Event)) of
                true -> callback(rewind_statem_machine:handle(Engine, Event, Origin));
                false -> turn(Engine, begin_turn(Origin, Engine, Event))
            end;
        #transition{} = Transition ->
            case ?IS_IDLE of
                true -> callback(Transition);
                false -> turn(Transition, rewind_statem_turn:event(Transition))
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
is_plain({{call, From}, _}) -> rewind_query:author(From) =:= none;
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
    rewind_role:set_statem(Engine),
    Result = if Action =:= unwinding -> rewind_driver:enter(server); true -> rewind_driver:run(server, Action) end,
    rewind_statem_align:hand_over(Engine, Result).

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
    case ?IS_IDLE of
        true ->
            follow(Module, rewind_statem_machine:step(Transition, Outcome)),
            rewind_stack:deliver(Outcome);
        false ->
            turn(engine(Transition), fun(_) -> rewind_statem_turn:conclude(Transition, Outcome) end)
    end.

-spec engine(#transition{}) -> #machine{} | #transition{}.
engine(#transition{entering = false, machine = Machine}) -> Machine;
engine(Transition) -> Transition.

-spec follow(Was :: module(), rewind_statem_machine:step()) -> ok.
follow(Was, {Next, #transition{modules = [Module | _]} = Transition}) ->
    rewind_role:between_callbacks(Module),
    _ =
        case Next of
            {done, Machine} -> rewind_role:set_statem(Machine#machine{data = undefined});
            enter -> rewind_role:set_statem(Transition);
            {stop, _} -> ok
        end,
    _ = Module =:= Was orelse rewind_behaviour:is_wrapped(Module) orelse rewind_role:resign(unknown),
    ok.

-spec terminate(module(), term(), term(), term()) -> term().
terminate(Module, Reason, State, Data) ->
    Current =
        case rewind_role:take_statem() of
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
    rewind_role:in_callback(),
    try
        case rewind_role:statem() of
            #machine{} = Known ->
                Engine = Known#machine{state = State, data = Data},
                change(Engine, Engine, Version, Extra);
            #ahead{engine = Known} = Ahead ->
                change(Known#machine{state = State, data = Data}, machine(Ahead, State, Data), Version, Extra);
            _ ->
                terminating
        end
    after
        rewind_role:between_callbacks(Module),
        _ = (?IS_IDLE andalso is_record(rewind_role:statem(), machine)) orelse (self() ! {?WAKE, 0})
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
                    Shown =
                        if
                            Stable#machine.modules =:= Modules -> Engine#machine{state = NewState, data = NewData};
                            true -> Engine
                        end,
                    note(refresh(Shown), Changed),
                    {ok, Shown#machine.state, Shown#machine.data};
                _ ->
                    Result
            end;
        Ending ->
            rewind_role:set_statem(#due{engine = Engine, result = Ending}),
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
    rewind_role:set_statem(Machine#machine{data = undefined});
note(#machine{state = State, data = Data} = Engine, Machine) ->
    rewind_role:set_statem(#ahead{engine = Engine, machine = Machine, shown = {State, Data}}).
