%% @private
%% @doc What Rewind assumes of `gen_statem', whose transitions `rewind_statem_machine' repeats. Both are
%% given the same script of results, and have to make the same calls.
-module(rewind_assume_statem).

-behaviour(gen_statem).

-export([all/0]).
-export([init/1, callback_mode/0, handle_event/4]).

-include("../../rewind_runtime.hrl").
-include("../otp/rewind_statem.hrl").

-define(MODULES, [gen, gen_statem, proc_lib, sys]).

%% The result of a callback: the next state, or `keep' or `repeat', and the actions.
-type step() :: {atom(), [gen_statem:action()]} | take_timers.
-type data() :: {Probe :: pid(), Script :: [step()]}.

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [
        {statem_order, [rewind_statem_machine | ?MODULES],
            "gen_statem orders inserted and postponed events, state enter calls and timeouts of zero as Rewind does",
            fun statem_order/0},
        {statem_timers, [rewind_mailbox, rewind_role | ?MODULES],
            "a timer of gen_statem sends {timeout, Ref, Type}",
            fun statem_timers/0}
    ].

-spec script() -> [step()].
script() ->
    Insert = fun(Content) -> {next_event, internal, Content} end,
    Stay = {keep, []},
    [
        Stay,
        {keep, [postpone, Insert(first), Insert(second), {timeout, 0, cancelled_by_an_event}]},
        {keep, [postpone, {{timeout, a}, 0, replaced}, {state_timeout, 0, cancelled_by_a_change}]},
        {two, [{{timeout, b}, 0, early}, {{timeout, a}, 0, late}, Insert(third)]},
        {keep, [{state_timeout, 0, set_on_entry}]},
        {keep, [{{timeout, b}, update, updated}, {{timeout, c}, update, never_set}]},
        {repeat, [postpone]},
        Stay,
        {two, [{{timeout, d}, 0, cancelled}, {{timeout, d}, cancel}]},
        Stay,
        Stay,
        {keep, [Insert(fourth)]},
        Stay,
        Stay,
        {three, [{timeout, 0, cancelled_by_a_retried_event}]},
        Stay,
        {keep, [{timeout, 0, alone}]}
    ].

-spec statem_order() -> term().
statem_order() ->
    Mailbox = [{'$gen_cast', request}, message, last],
    Real = run(script(), Mailbox),
    simulate(rewind_statem_machine:start(?MODULE, one, {self(), script()}, []), Mailbox),
    Own = rewind_probe:messages(),
    Real =:= Own orelse error(difference(Real, Own)).

-spec difference([term()], [term()]) -> term().
difference([Same | Real], [Same | Own]) -> difference(Real, Own);
difference(Real, Own) -> {lists:sublist(Real, 1), in_place_of, lists:sublist(Own, 1)}.

-spec statem_timers() -> term().
statem_timers() ->
    Now = erlang:monotonic_time(millisecond),
    Timers = [{Type, Now, content, [{abs, true}]} || Type <- [state_timeout, {timeout, name}]],
    Calls = run([{keep, []}, {keep, [{next_event, internal, look} | Timers]}, take_timers], [message]),
    rewind_role:set_statem(probe),
    [[_, _] = Messages] = [Taken || {timers, Taken} <- Calls],
    [] = [Message || Message <- Messages, not rewind_mailbox:stays(Message)].

-spec run([step()], Mailbox :: [term()]) -> Calls :: [term()].
run(Script, Mailbox) ->
    {ok, Machine} = gen_statem:start_link(?MODULE, {{self(), Script}, Mailbox}, []),
    Monitor = monitor(process, Machine),
    receive
        {'DOWN', Monitor, _, _, _} -> rewind_probe:messages()
    end.

-spec simulate(rewind_statem_machine:step(), Mailbox :: [term()]) -> ok.
simulate({{stop, _}, _}, _) ->
    ok;
simulate({enter, #transition{machine = #machine{state = Old}} = Transition}, Mailbox) ->
    simulate({enter, Old}, Transition, Mailbox);
simulate({{done, Machine}, _}, Mailbox) ->
    case rewind_statem_machine:next(Machine) of
        #transition{event = Event} = Transition ->
            simulate(Event, Transition, Mailbox);
        none ->
            Event = rewind_statem_machine:event(hd(Mailbox)),
            simulate(Event, rewind_statem_machine:handle(Machine, Event), tl(Mailbox))
    end.

-spec simulate({term(), term()}, #transition{}, Mailbox :: [term()]) -> ok.
simulate({Type, Content}, #transition{state = State, data = Data} = Transition, Mailbox) ->
    simulate(rewind_statem_machine:step(Transition, {ok, handle_event(Type, Content, State, Data)}), Mailbox).

-spec init({data(), Mailbox :: [term()]}) -> {ok, one, data()}.
init({Data, Mailbox}) ->
    _ = [self() ! Message || Message <- Mailbox],
    {ok, one, Data}.

-spec callback_mode() -> gen_statem:callback_mode_result().
callback_mode() ->
    [handle_event_function, state_enter].

-spec handle_event(term(), term(), atom(), data()) -> gen_statem:event_handler_result(atom()).
handle_event(Type, Content, State, {Probe, Script}) ->
    Probe ! {State, Type, Content},
    case Script of
        _ when Content =:= last ->
            stop;
        [] ->
            keep_state_and_data;
        [take_timers] ->
            Probe ! {timers, [receive Message -> Message end || _ <- [first, second]]},
            stop;
        [{keep, Actions} | Rest] ->
            {keep_state, {Probe, Rest}, Actions};
        [{repeat, Actions} | Rest] ->
            {repeat_state, {Probe, Rest}, Actions};
        [{Next, Actions} | Rest] ->
            {next_state, Next, {Probe, Rest}, Actions}
    end.
