%% @private
%% @doc What a callback's result does to a gen_statem's queues, timeouts and modules. It sends
%% nothing and starts no timer, so it can follow the real engine as well as run ahead of it.
-module(rewind_statem_machine).

-export([start/4, mode/1, handle/2, handle/3, take/2, next/1, step/2, event/1, message/1, is_event_type/1]).
-export_type([event/0, origin/0, mode/0, time/0, timers/0, step/0]).

-include("rewind_statem.hrl").

-type event() :: {gen_statem:event_type(), Content :: term()}.
%% Where the engine has an event from. `zero' is a timeout of zero.
-type origin() :: queue | zero | timer | mailbox.
-type mode() :: {state_functions | handle_event_function, StateEnter :: boolean()}.
-type time() :: timeout() | update | {abs, integer()}.
%% A timeout of zero starts no timer. Those are due in the order of their numbers.
-type timers() :: #{Type :: term() => {{at, Millisecond :: integer()} | {zero, integer()}, Content :: term()}}.
%% The transition is complete, or needs a state enter call, or ends the process.
-type step() :: {{done, #machine{}} | enter | {stop, Reason :: term()}, #transition{}}.

-define(IS_TIMEOUT(Type),
    (Type =:= timeout orelse Type =:= state_timeout orelse
        (tuple_size(Type) =:= 2 andalso element(1, Type) =:= timeout))
).
-define(IS_FROM(From), (tuple_size(From) =:= 2 andalso is_pid(element(1, From)))).
-define(IS_RELATIVE(Time), (Time =:= infinity orelse (is_integer(Time) andalso Time >= 0))).

%% @doc The transition into the first state.
-spec start(module(), term(), term(), Actions :: term()) -> step() | error.
start(Module, State, Data, Actions) ->
    case mode(Module) of
        {ok, Mode} ->
            Machine = #machine{modules = [Module], mode = Mode, state = State, data = Data},
            Result = {repeat_state_and_data, listify(Actions) ++ [{postpone, false}]},
            step(handle(Machine, {internal, init_state}), {ok, Result});
        {error, _} ->
            error
    end.

-spec mode(module()) -> {ok, mode()} | {error, ExitReason :: term()}.
mode(Module) ->
    try Module:callback_mode() of
        Result -> parse_mode(Result)
    catch
        throw:Result -> parse_mode(Result);
        Class:Reason:Stack -> {error, rewind_stack:exit_reason({Class, Reason, Stack})}
    end.

-spec parse_mode(term()) -> {ok, mode()} | {error, term()}.
parse_mode(Result) ->
    {Enters, Modes} = lists:partition(fun(Item) -> Item =:= state_enter end, listify(Result)),
    case Modes =/= [] andalso lists:usort(Modes) -- [state_functions, handle_event_function] =:= [] of
        true -> {ok, {lists:last(Modes), Enters =/= []}};
        false -> {error, {{bad_return_from_callback_mode, Result}, []}}
    end.

%% @doc The event that a message is.
-spec event(term()) -> event().
event({'$gen_call', From, Request}) -> {{call, From}, Request};
event({'$gen_cast', Request}) -> {cast, Request};
event(Message) -> {info, Message}.

-spec message(event()) -> term().
message({{call, From}, Request}) -> {'$gen_call', From, Request};
message({cast, Request}) -> {'$gen_cast', Request};
message({info, Message}) -> Message.

-spec is_event_type(term()) -> boolean().
is_event_type({call, From}) when ?IS_FROM(From) -> true;
is_event_type(Type) when ?IS_TIMEOUT(Type) -> true;
is_event_type(Type) -> Type =:= cast orelse Type =:= info orelse Type =:= internal.

-spec handle(#machine{}, event()) -> #transition{}.
handle(#machine{modules = Modules, mode = Mode, state = State, data = Data} = Machine, Event) ->
    #transition{machine = Machine, event = Event, modules = Modules, mode = Mode, state = State, data = Data}.

%% @doc Since OTP 28 an order to hibernate stands through the events that go ahead of the mailbox.
-spec handle(#machine{}, event(), origin()) -> #transition{}.
handle(#machine{hibernate = true} = Machine, Event, Origin) when Origin =:= queue; Origin =:= zero ->
    (handle(Machine, Event))#transition{hibernate = list_to_integer(erlang:system_info(otp_release)) >= 28};
handle(Machine, Event, _) ->
    handle(Machine, Event).

%% @doc Where the engine has an event of this type from, and the machine without it.
-spec take(#machine{}, gen_statem:event_type()) -> {origin(), #machine{}}.
take(#machine{queue = [_ | Queue]} = Machine, _) ->
    {queue, Machine#machine{queue = Queue}};
take(#machine{timers = Timers} = Machine, Type) when ?IS_TIMEOUT(Type) ->
    Origin = case Timers of #{Type := {{zero, _}, _}} -> zero; #{} -> timer end,
    {Origin, Machine#machine{timers = maps:remove(Type, Timers)}};
take(Machine, _) ->
    {mailbox, Machine}.

%% @doc Begins on the next event that goes ahead of the mailbox.
-spec next(#machine{}) -> #transition{} | none.
next(#machine{queue = [Event | Queue]} = Machine) ->
    handle(Machine#machine{queue = Queue}, Event, queue);
next(#machine{timers = Timers} = Machine) ->
    case lists:keysort(1, [{Order, Type, Content} || {Type, {{zero, Order}, Content}} <- maps:to_list(Timers)]) of
        [{_, Type, Content} | _] -> handle(Machine#machine{timers = maps:remove(Type, Timers)}, {Type, Content}, zero);
        [] -> none
    end.

%% @doc Applies the outcome of the callback that was due.
-spec step(#transition{}, rewind_stack:outcome()) -> step().
step(Transition, {throw, Result, _}) -> result(Result, Transition#transition{replies = []});
step(Transition, {ok, Result}) -> result(Result, Transition#transition{replies = []});
step(Transition, Exception) ->
    {{stop, rewind_stack:exit_reason(Exception)}, log(Exception, Transition#transition{replies = []})}.

-spec log(rewind_stack:outcome(), #transition{}) -> #transition{}.
log(Outcome, #transition{outcomes = Outcomes} = Transition) ->
    Transition#transition{outcomes = [Outcome | Outcomes]}.

-spec result(term(), #transition{}) -> step().
result(Result, #transition{state = State, data = Data, entering = Entering} = Transition) ->
    case expand(Result, State, Data) of
        {next_state, State, NewData, Actions} ->
            move(keep_state, State, NewData, Actions, Transition);
        {next_state, _, _, _} when Entering ->
            fail({bad_state_enter_return_from_state_function, Result}, log({ok, Result}, Transition));
        {Kind, Next, NewData, Actions} when Kind =/= stop ->
            move(Kind, Next, NewData, Actions, Transition);
        {stop, Reason, NewData, Replies} ->
            stop(Reason, NewData, listify(Replies), Transition);
        bad ->
            fail({bad_return_from_state_function, Result}, log({ok, Result}, Transition))
    end.

-spec expand(term(), term(), term()) -> {next_state | repeat_state | stop, term(), term(), term()} | bad.
expand({next_state, Next, Data}, _, _) -> {next_state, Next, Data, []};
expand({next_state, _, _, _} = Result, _, _) -> Result;
expand({keep_state, Data}, State, _) -> {next_state, State, Data, []};
expand({keep_state, Data, Actions}, State, _) -> {next_state, State, Data, Actions};
expand(keep_state_and_data, State, Data) -> {next_state, State, Data, []};
expand({keep_state_and_data, Actions}, State, Data) -> {next_state, State, Data, Actions};
expand({repeat_state, Data}, State, _) -> {repeat_state, State, Data, []};
expand({repeat_state, Data, Actions}, State, _) -> {repeat_state, State, Data, Actions};
expand(repeat_state_and_data, State, Data) -> {repeat_state, State, Data, []};
expand({repeat_state_and_data, Actions}, State, Data) -> {repeat_state, State, Data, Actions};
expand(stop, _, Data) -> {stop, normal, Data, []};
expand({stop, Reason}, _, Data) -> {stop, Reason, Data, []};
expand({stop, Reason, Data}, _, _) -> {stop, Reason, Data, []};
expand({stop_and_reply, Reason, Replies}, _, Data) -> {stop, Reason, Data, Replies};
expand({stop_and_reply, Reason, Replies, Data}, _, _) -> {stop, Reason, Data, Replies};
expand(_, _, _) -> bad.

-spec stop(term(), term(), term(), #transition{}) -> step().
stop(Reason, Data, [{reply, From, Reply} | Replies], #transition{replies = Earlier} = Transition) when ?IS_FROM(From) ->
    stop(Reason, Data, Replies, Transition#transition{replies = [{From, Reply} | Earlier]});
stop(Reason, Data, Rest, Transition) ->
    Logged = log({ok, {stop_and_reply, Reason, Rest, Data}}, Transition),
    case Rest of
        [] -> {{stop, Reason}, Logged};
        [Bad | _] -> fail({bad_reply_action_from_state_function, Bad}, Logged);
        _ -> fail(function_clause, Logged)
    end.

-spec fail(term(), #transition{}) -> step().
fail(Error, Transition) ->
    {{stop, {Error, []}}, Transition}.

-spec move(keep_state | next_state | repeat_state, term(), term(), term(), #transition{}) -> step().
move(Kind, State, Data, Given, Transition) ->
    Actions = listify(Given),
    Silent =
        case Kind of
            repeat_state -> {repeat_state, Data, without_replies(Actions)};
            _ -> {next_state, State, Data, without_replies(Actions)}
        end,
    actions(Actions, Kind =/= keep_state, log({ok, Silent}, Transition#transition{state = State, data = Data})).

-spec without_replies(term()) -> term().
without_replies([{reply, From, _} | Actions]) when ?IS_FROM(From) -> without_replies(Actions);
without_replies([Action | Actions]) -> [Action | without_replies(Actions)];
without_replies(Tail) -> Tail.

-spec actions(term(), Enters :: boolean(), #transition{}) -> step().
actions([Action | Actions], Enters, Transition) ->
    case action(Action, Transition) of
        #transition{} = Next -> actions(Actions, Enters, Next);
        bad -> fail({bad_action_from_state_function, Action}, Transition);
        not_on_enter -> fail({bad_state_enter_action_from_state_function, Action}, Transition);
        {error, Reason} -> {{stop, Reason}, Transition}
    end;
actions([], true, #transition{mode = {_, true}} = Transition) ->
    {enter, Transition#transition{entering = true}};
actions([], _, Transition) ->
    complete(Transition);
actions(_, _, Transition) ->
    fail(function_clause, Transition).

-spec action(term(), #transition{}) -> #transition{} | bad | not_on_enter | {error, term()}.
action({reply, From, Reply}, #transition{replies = Replies} = Transition) when ?IS_FROM(From) ->
    Transition#transition{replies = [{From, Reply} | Replies]};
action(hibernate, Transition) ->
    Transition#transition{hibernate = true};
action({hibernate, Hibernate}, Transition) when is_boolean(Hibernate) ->
    Transition#transition{hibernate = Hibernate};
action({postpone, false}, Transition) ->
    Transition#transition{postpone = false};
action(Action, #transition{entering = false} = Transition) when Action =:= postpone; Action =:= {postpone, true} ->
    Transition#transition{postpone = true};
action(postpone, _) ->
    not_on_enter;
action({next_event, _, _}, #transition{entering = true}) ->
    not_on_enter;
action({next_event, Type, Content}, #transition{inserted = Inserted} = Transition) ->
    case is_event_type(Type) of
        true -> Transition#transition{inserted = [{Type, Content} | Inserted]};
        false -> bad
    end;
action({change_callback_module, Module}, #transition{modules = [_ | Modules]} = Transition) when is_atom(Module) ->
    switch([Module | Modules], Transition);
action({push_callback_module, Module}, #transition{modules = Modules} = Transition) when is_atom(Module) ->
    switch([Module | Modules], Transition);
action(pop_callback_module, #transition{modules = [_ | [_ | _] = Modules]} = Transition) ->
    switch(Modules, Transition);
action(Action, #transition{timeouts = Timeouts} = Transition) ->
    case timeout(Action) of
        bad -> bad;
        Timeout -> Transition#transition{timeouts = [Timeout | Timeouts]}
    end.

-spec switch([module(), ...], #transition{}) -> #transition{} | not_on_enter | {error, term()}.
switch(_, #transition{entering = true}) ->
    not_on_enter;
switch([Module | _] = Modules, Transition) ->
    case mode(Module) of
        {ok, Mode} -> Transition#transition{modules = Modules, mode = Mode};
        Error -> Error
    end.

-spec timeout(term()) -> {term(), time(), term()} | bad.
timeout(Time) when ?IS_RELATIVE(Time) ->
    {timeout, Time, Time};
timeout({Type, cancel}) when ?IS_TIMEOUT(Type) ->
    {Type, infinity, undefined};
timeout({Type, Time, _} = Timeout) when ?IS_TIMEOUT(Type), (Time =:= update orelse ?IS_RELATIVE(Time)) ->
    Timeout;
timeout({Type, Time, Content, Options}) when ?IS_TIMEOUT(Type) ->
    case rewind_timeout_options:is_absolute(Options) of
        true when is_integer(Time), Time =/= 0 -> {Type, {abs, Time}, Content};
        Absolute when is_boolean(Absolute), ?IS_RELATIVE(Time) -> {Type, Time, Content};
        _ -> bad
    end;
timeout(_) ->
    bad.

-spec complete(#transition{}) -> step().
complete(#transition{machine = Machine, state = State} = Transition) ->
    #machine{queue = Queue, postponed = Earlier, timers = Timers} = Machine,
    All = [Transition#transition.event || Transition#transition.postpone] ++ Earlier,
    {Retried, Postponed, Running} =
        case Machine#machine.state of
            State -> {Queue, All, maps:remove(timeout, Timers)};
            _ -> {lists:reverse(All, Queue), [], maps:without([timeout, state_timeout], Timers)}
        end,
    try lists:foldl(fun set_timer/2, Running, last_of_each(Transition#transition.timeouts, [])) of
        Set ->
            Next = #machine{
                modules = Transition#transition.modules,
                mode = Transition#transition.mode,
                state = State,
                data = Transition#transition.data,
                postponed = Postponed,
                queue = lists:reverse(Transition#transition.inserted, Retried),
                timers = Set,
                hibernate = Transition#transition.hibernate
            },
            {{done, Next}, Transition}
    catch
        throw:out_of_range -> fail(badarg, Transition)
    end.

%% From newest first to oldest first.
-spec last_of_each([Timeout], [Timeout]) -> [Timeout] when Timeout :: {term(), time(), term()}.
last_of_each([], Kept) -> Kept;
last_of_each([{Type, _, _} = Timeout | Older], Kept) ->
    last_of_each([Other || {Of, _, _} = Other <- Older, Of =/= Type], [Timeout | Kept]).

-spec set_timer({term(), time(), term()}, timers()) -> timers().
set_timer({Type, infinity, _}, Timers) ->
    maps:remove(Type, Timers);
set_timer({Type, update, Content}, Timers) when is_map_key(Type, Timers) ->
    maps:update_with(Type, fun({When, _}) -> {When, Content} end, Timers);
set_timer({Type, Time, Content}, Timers) when Time =:= 0; Time =:= update ->
    Timers#{Type => {{zero, erlang:unique_integer([monotonic])}, Content}};
set_timer({Type, {abs, Time}, Content}, Timers) ->
    _ = is_in_range(Time) orelse throw(out_of_range),
    Timers#{Type => {{at, Time}, Content}};
set_timer({Type, Time, Content}, Timers) when Time =< 16#FFFFFFFF ->
    Timers#{Type => {{at, rewind_deadline:from_now(Time)}, Content}};
set_timer({Type, Time, Content}, Timers) ->
    set_timer({Type, {abs, rewind_deadline:from_now(Time)}, Content}, Timers).

-spec is_in_range(integer()) -> boolean().
is_in_range(Millisecond) ->
    Limit = fun(Which) -> erlang:convert_time_unit(erlang:system_info(Which), native, millisecond) end,
    Limit(start_time) =< Millisecond andalso Millisecond =< Limit(end_time).

-spec listify(term()) -> term().
listify(Items) when is_list(Items) -> Items;
listify(Item) -> [Item].
