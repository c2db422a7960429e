%% @private
%% @doc One turn of a gen_statem that is not idle: serves every event that is due. The whole machine
%% is a term in the frames, so each restore point has its queues and timeouts.
-module(rewind_statem_turn).

-export([message/2, event/1, stabilize/1, adopt/1, conclude/2]).
-export([dispatch/1, reply/1, shown/1]).
-export_type([result/0]).

-include("../../rewind_runtime.hrl").
-include("rewind_statem.hrl").

%% The machine waits for a message; or its end is stable, with the transition that led to it; or it
%% has to go back to before `enter_loop'.
-type result() :: {rest, #machine{}} | {stop, Reason :: term(), #transition{}} | escape.

%% @doc A turn for a message that the engine has received.
-spec message(#machine{}, term()) -> rewind_stack:action().
message(Machine, Message) ->
    fun(Place) ->
        rewind_behaviour:arrive(Message),
        gap(Machine, Place)
    end.

%% @doc A turn for an event that the machine itself has brought about.
-spec event(#transition{}) -> rewind_stack:action().
event(Transition) ->
    fun(_) -> serve_own(Transition) end.

%% @doc Loses the checkpoints that the machine takes part in.
-spec stabilize(#machine{}) -> result().
stabilize(Machine) ->
    case ?IS_IDLE of
        true -> {rest, Machine};
        false -> rewind_driver:run(server, rewind_behaviour:quit({rest, Machine}))
    end.

%% @doc Makes the rest of a turn out of an idle callback whose stack is unwinding.
-spec adopt(#transition{}) -> ok.
adopt(Transition) ->
    rewind_role:set_callback_state(shown(Transition)),
    _ = rewind_stack:push({guard, fun(Thunk) -> run(Transition, Thunk) end}),
    ok.

%% @doc What `terminate' would be given.
-spec shown(#machine{} | #transition{}) -> {module(), State :: term(), Data :: term()}.
shown(#machine{modules = [Module | _], state = State, data = Data}) -> {Module, State, Data};
shown(#transition{modules = [Module | _], state = State, data = Data}) -> {Module, State, Data}.

-spec gap(#machine{}, #place{}) -> term().
gap(Machine, Place) ->
    rewind_role:set_callback_state(shown(Machine)),
    case rewind_behaviour:next(Place, fun(Back) -> gap(Machine, Back) end) of
        none -> rest(Machine);
        {stop, Reason} -> advance(rewind_statem_machine:handle(Machine, {internal, terminate}), {ok, {stop, Reason}});
        {message, Message} ->
            ?RECORD(rewind_record_status:serving(shown(Machine), Message)),
            serve(rewind_statem_machine:handle(Machine, rewind_statem_machine:event(Message)))
    end.

-spec serve_own(#transition{}) -> term().
serve_own(Transition) ->
    rewind_sync:catch_up(),
    serve(Transition).

-spec serve(#transition{}) -> term().
serve(#transition{modules = [Module | _]} = Transition) ->
    rewind_role:set_callback_state(shown(Transition)),
    await_stable_for(Module),
    run(Transition, fun() -> dispatch(Transition) end).

%% What an uninstrumented module does cannot be undone.
-spec await_stable_for(module()) -> ok.
await_stable_for(Module) ->
    case rewind_behaviour:is_wrapped(Module) of
        true -> ok;
        false -> rewind_sync:await_stable()
    end.

-spec dispatch(#transition{}) -> term().
dispatch(#transition{entering = true, machine = #machine{state = Old}} = Transition) ->
    dispatch(Transition, enter, Old);
dispatch(#transition{event = {Type, Content}} = Transition) -> dispatch(Transition, Type, Content).

-spec dispatch(#transition{}, term(), term()) -> term().
dispatch(#transition{mode = {state_functions, _}, modules = [Module | _], state = State, data = Data}, Type, Content) ->
    Module:State(Type, Content, Data);
dispatch(#transition{modules = [Module | _], state = State, data = Data}, Type, Content) ->
    Module:handle_event(Type, Content, State, Data).

-spec run(#transition{}, fun(() -> term())) -> term().
run(Transition, Callback) ->
    rewind_stack:protect(Callback, fun(Outcome) -> conclude(Transition, Outcome) end).

%% @doc Goes on after a callback.
-spec conclude(#transition{}, rewind_stack:outcome()) -> term().
conclude(Transition, Outcome) ->
    advance(Transition, rewind_behaviour:close_callback(Outcome)).

-spec advance(#transition{}, rewind_stack:outcome()) -> term().
advance(Earlier, Outcome) ->
    {Next, Transition} = rewind_statem_machine:step(Earlier, Outcome),
    ?RECORD(rewind_record_status:became(shown(Transition))),
    reply(Transition),
    case Next of
        {done, Machine} ->
            proceed(Machine);
        enter ->
            serve(Transition);
        {stop, Reason} ->
            rewind_behaviour:finish(Reason),
            yield({stop, Reason, Transition})
    end.

-spec reply(#transition{}) -> ok.
reply(#transition{replies = Replies}) ->
    lists:foreach(fun({From, Reply}) -> rewind_send:reply(From, Reply) end, lists:reverse(Replies)).

-spec proceed(#machine{}) -> term().
proceed(Machine) ->
    case {rewind_statem_machine:next(Machine), rewind_stash:stash()} of
        {#transition{} = Transition, _} -> serve_own(Transition);
        {none, [_ | _]} -> rewind_driver:begin_capture(fun(Place) -> gap(Machine, Place) end);
        {none, _} -> rest(Machine)
    end.

-spec rest(#machine{}) -> result().
rest(#machine{modules = [Module | _]} = Machine) ->
    await_stable_for(Module),
    yield({rest, Machine}).

-spec yield(Result) -> Result.
yield(Result) ->
    rewind_behaviour:yield(),
    Result.
