%% @private
%% @doc Brings the real engine into line with the machine that a turn has left, by ordinary actions.
%%
%% Where one result cannot do that, this module is pushed as the callback module. It drops the
%% engine's queued events, has it postpone what the machine has postponed, and pops itself. The
%% engine reads no message in between, so nobody sees it.
-module(rewind_statem_align).

-export([hand_over/2, proceed/3]).
-export([callback_mode/0, handle_event/4, terminate/3, code_change/4]).
-export_type([standing/0]).

-include("../../rewind_runtime.hrl").
-include("rewind_statem.hrl").

%% A timeout of zero comes after every queued event.
-define(DRAINED, {timeout, ?WAKE}).
-define(REFILLED, {internal, ?WAKE}).

%% Where the engine stands afterwards, and the module that it calls.
-type standing() :: {module(), #machine{} | #ahead{} | #replay{} | resigned}.

-spec callback_mode() -> handle_event_function.
callback_mode() ->
    handle_event_function.

-spec handle_event(term(), term(), term(), term()) -> term().
handle_event(Type, Content, State, Data) ->
    rewind_gen_statem:handle_event(?MODULE, Type, Content, State, Data).

-spec terminate(term(), term(), term()) -> term().
terminate(Reason, State, Data) ->
    rewind_gen_statem:terminate(?MODULE, Reason, State, Data).

-spec code_change(term(), term(), term(), term()) -> term().
code_change(Version, State, Data, Extra) ->
    rewind_gen_statem:code_change(?MODULE, Version, State, Data, Extra).

%% @doc The result for the callback that the engine is in.
-spec hand_over(Engine :: #machine{} | #transition{}, rewind_statem_turn:result()) -> term().
hand_over(#transition{modules = [Module | _]} = Entering, Result) ->
    %% A state enter call may do next to nothing, but it can make sure of an event.
    Return = {keep_state_and_data, [{?DRAINED, 0, drained}]},
    _ = [
        rewind_role:set_statem(#due{engine = Engine, result = Result})
     || {{done, Engine}, _} <- [rewind_statem_machine:step(Entering, {ok, Return})]
    ],
    rewind_role:between_callbacks(Module),
    Return;
hand_over(Engine, Result) ->
    {Target, Then} = target(Engine, Result),
    align(Engine, Target, Then).

%% @doc The result for an event that the engine has been made to handle.
-spec proceed(#due{} | #aligning{} | #replay{}, rewind_statem_machine:event(), State :: term()) -> term().
proceed(#due{engine = Engine, result = Result}, {Type, _}, State) ->
    hand_over(element(2, rewind_statem_machine:take(Engine#machine{state = State}, Type)), Result);
proceed(#aligning{results = [Refill, Last]} = Aligning, {?DRAINED, _}, _) ->
    rewind_role:set_statem(Aligning#aligning{results = [Last]}),
    Refill;
proceed(#aligning{results = [_, _]}, _, _) ->
    keep_state_and_data;
proceed(#aligning{results = [Last], then = Then}, ?REFILLED, _) ->
    stand(Then),
    Last;
proceed(#aligning{}, _, _) ->
    {keep_state_and_data, postpone};
proceed(#replay{outcomes = escape}, _, _) ->
    rewind_hibernate:escape();
proceed(#replay{module = Last, outcomes = [Outcome | Outcomes]} = Replay, _, _) ->
    %% Only the first outcome can change the module.
    stand({Last, Replay#replay{outcomes = Outcomes}}),
    rewind_stack:deliver(Outcome).

-spec target(Engine :: #machine{}, rewind_statem_turn:result()) -> {#machine{}, standing()}.
target(_, {rest, #machine{modules = [Module | _], state = State, data = Data} = Machine}) ->
    case {rewind_behaviour:is_wrapped(Module), is_callable(Machine)} of
        {false, _} ->
            {Machine, {Module, resigned}};
        {true, true} ->
            {Machine, {Module, Machine#machine{data = undefined}}};
        {true, false} ->
            %% A wake-up would crash the engine for good.
            Covered = cover(Machine),
            {Covered, {?MODULE, #ahead{engine = Covered, machine = Machine, shown = {State, Data}}}}
    end;
target(_, {stop, Reason, Transition}) ->
    #transition{machine = Before, event = Event, modules = [Last | _], outcomes = Outcomes} = Transition,
    %% The engine gets the event again, and the outcomes as the callbacks' own, so that `terminate'
    %% and the crash report show what they would have shown.
    #machine{modules = [First | _]} = Machine = Before#machine{queue = [Event | Before#machine.queue]},
    case rewind_behaviour:is_wrapped(First) andalso rewind_behaviour:is_wrapped(Last) andalso is_callable(Machine) of
        true ->
            {Machine, {First, #replay{module = Last, outcomes = lists:reverse(Outcomes)}}};
        false ->
            Ended = Machine#machine{state = Transition#transition.state, data = Transition#transition.data},
            {cover(Ended), {?MODULE, #replay{module = Last, outcomes = [{ok, {stop, Reason}}]}}}
    end;
target(#machine{modules = [Module | _]} = Engine, escape) ->
    Escaping = Engine#machine{queue = [{internal, escape}], timers = #{}},
    {cover(Escaping), {?MODULE, #replay{module = Module, outcomes = escape}}}.

-spec is_callable(#machine{}) -> boolean().
is_callable(#machine{mode = {state_functions, _}, modules = [Module | _], state = State}) ->
    is_atom(State) andalso erlang:function_exported(Module, State, 3);
is_callable(#machine{modules = [Module | _]}) ->
    erlang:function_exported(Module, handle_event, 4).

-spec cover(#machine{}) -> #machine{}.
cover(#machine{modules = Modules} = Machine) ->
    Machine#machine{modules = [?MODULE | Modules], mode = {callback_mode(), false}}.

-spec stand(standing()) -> ok.
stand({_, resigned}) ->
    rewind_role:resign(unknown);
stand({Module, Standing}) ->
    rewind_role:set_statem(Standing),
    rewind_role:between_callbacks(Module),
    ok.

-spec align(Engine :: #machine{}, #machine{}, standing()) -> term().
align(Engine, #machine{state = To, data = Data, postponed = Wants} = Target, Then) ->
    #machine{state = From, postponed = Has, mode = {_, Enters}} = Engine,
    Timers = maps:filter(fun(_, {{Kind, _}, _}) -> Kind =:= at end, Engine#machine.timers),
    Quiet = Engine#machine.queue =:= [] andalso map_size(Timers) =:= map_size(Engine#machine.timers),
    Last = fun(Stays) ->
        Running = maps:without([timeout | [state_timeout || not Stays]], Timers),
        [{hibernate, Target#machine.hibernate} | timeouts(Running, Target#machine.timers)] ++
            insert(Target#machine.queue)
    end,
    case Quiet andalso Engine#machine.modules =:= Target#machine.modules andalso Has =:= Wants of
        true when From =:= To; Has =:= [], not Enters ->
            stand(Then),
            {next_state, To, Data, Last(From =:= To)};
        _ ->
            %% Only a change of state makes the engine give up what it has postponed.
            {Via, Missing} =
                case From =:= To andalso lists:suffix(Has, Wants) of
                    true -> {From, lists:sublist(Wants, length(Wants) - length(Has))};
                    false -> {{?WAKE, make_ref()}, Wants}
                end,
            Results = [
                {next_state, To, Data, insert(lists:reverse(Missing, [?REFILLED]))},
                {
                    keep_state_and_data,
                    [pop_callback_module | modules(Engine#machine.modules, Target#machine.modules)] ++ Last(Via =:= To)
                }
            ],
            rewind_role:set_statem(#aligning{results = Results, then = Then}),
            {next_state, Via, Data, [{push_callback_module, ?MODULE}, {?DRAINED, 0, drained}]}
    end.

-spec insert([rewind_statem_machine:event()]) -> [gen_statem:action()].
insert(Events) ->
    [{next_event, Type, Content} || {Type, Content} <- Events].

-spec modules([module(), ...], [module(), ...]) -> [gen_statem:action()].
modules(Same, Same) ->
    [];
modules([_ | Below], Wanted) ->
    [Bottom | Above] = lists:reverse(Wanted),
    [pop_callback_module || _ <- Below] ++
        [{change_callback_module, Bottom} | [{push_callback_module, Module} || Module <- Above]].

%% A timer that is right is left alone, so its message keeps its place in the mailbox.
-spec timeouts(Running :: rewind_statem_machine:timers(), Wanted :: rewind_statem_machine:timers()) ->
    [gen_statem:action()].
timeouts(Running, Wanted) ->
    Set = fun
        (_, Timer, {ok, Timer}) -> [];
        (Type, {When, Content}, {ok, {When, _}}) -> [{Type, update, Content}];
        (Type, {{at, Deadline}, Content}, _) -> [{Type, Deadline, Content, [{abs, true}]}];
        (Type, {{zero, _}, Content}, _) -> [{Type, 0, Content}]
    end,
    [{Type, cancel} || Type <- maps:keys(Running), not is_map_key(Type, Wanted)] ++
        lists:append([
            Set(Type, Timer, maps:find(Type, Running))
         || {Type, Timer} <- lists:keysort(2, maps:to_list(Wanted))
        ]).
