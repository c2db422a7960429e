%% Generates events for the machines of statem_script.hrl, and says what they lead to.
-module(statem_scripts).

-export([events/1, ending/0, actions/1, consults/3, result/5]).

-define(HOUR, 3600000).

events(Count) -> [{pick([call, cast, info]), script(2)} || _ <- lists:seq(1, Count)].

%% It is postponed in the states of `wait', and `enter' is for the next state enter call.
script(Depth) ->
    #{
        id => rand:uniform(1000000),
        wait => pick([[], [], [], [], [a], [b], [c], [a, b], [b, c]]),
        result => pick([keep, keep, repeat, a, b, c]),
        thrown => rand:uniform(5) =:= 1,
        consult => rand:uniform(5) =:= 1,
        actions => actions(Depth),
        enter => [{pick([keep, keep, repeat]), rand:uniform(3) =:= 1, [timeout(0) || _ <- some(1)]} || _ <- some(2)]
    }.

actions(Depth) -> [action(Depth) || _ <- some(4)].

action(Depth) ->
    case rand:uniform(10) of
        Roll when Roll =< 2, Depth > 0 -> {next_event, pick([internal, cast, info, state_timeout]), script(Depth - 1)};
        3 -> pick([hibernate, {hibernate, false}]);
        4 -> pick([change, push, pop]);
        _ -> timeout(Depth)
    end.

%% A timeout is due at once or never, so the clock decides nothing. OTP 25 mislays a timer that
%% replaces one of zero, which only shows when it fires.
timeout(Depth) ->
    Type = pick([timeout, state_timeout, {timeout, one}, {timeout, two}]),
    Content = if Depth > 0 -> script(Depth - 1); true -> rand:uniform(1000) end,
    pick([
        {Type, 0, Content},
        {Type, ?HOUR, Content},
        {Type, ?HOUR, Content, [{abs, false}]},
        {Type, erlang:monotonic_time(millisecond) + ?HOUR, Content, {abs, true}},
        {Type, update, Content},
        {Type, cancel},
        {Type, infinity, Content},
        ?HOUR
    ]).

ending() ->
    Script = (script(1))#{wait := []},
    Bad = pick(
        [
            nonsense, {next_event, nonsense, x}, {reply, nobody, x}, {state_timeout, -1, x},
            {timeout, 1, x, [nonsense]}, {push_callback_module, lists}
        ]
    ),
    OnEnter = pick(
        [
            {raise, error},
            {return, stop},
            {return, {next_state, elsewhere, x}},
            {actions, [postpone]},
            {actions, [{next_event, cast, x}]}
        ]
    ),
    {pick([call, cast]), pick([
        Script#{result := {stop, pick([normal, boom, {shutdown, x}])}},
        Script#{result := {stop_and_reply, boom}},
        Script#{result := {raise, pick([error, exit])}},
        Script#{result := {return, nonsense}},
        Script#{actions := maps:get(actions, Script) ++ [Bad]},
        Script#{result := repeat, actions := [push_states], enter := [{OnEnter, false, []}]}
    ])}.

pick(Items) -> lists:nth(rand:uniform(length(Items)), Items).

some(Most) -> lists:seq(1, rand:uniform(Most + 1) - 1).

consults(enter, _, #{enter := [{_, Consult, _} | _]}) -> Consult;
consults(_, #{consult := Consult}, _) -> Consult;
consults(_, _, _) -> false.

result({Mode, _} = Module, Type, Content, State, #{log := Log} = Data) ->
    Kind = case Type of {call, _} -> call; _ -> Type end,
    Name = case Content of #{id := Id} -> Id; _ -> Content end,
    act(Module, Type, Content, State, Data#{log := [{Kind, Name, State, Mode} | Log]}).

act(_, enter, _, _, #{enter := [{Result, _, Actions} | Later]} = Data) ->
    return(Result, Data#{enter := Later}, Actions);
act(Module, Type, #{id := Id, wait := Wait, result := Result} = Script, State, Data) ->
    case lists:member(State, Wait) of
        true ->
            {keep_state, Data, postpone};
        false ->
            {Actions, Depth} = lists:mapfoldl(
                fun(Action, Pushed) -> switch(Action, Module, Pushed) end,
                maps:get(depth, Data, 0),
                maps:get(actions, Script)
            ),
            Replies = [{reply, From, {Id, State}} || {call, From} <- [Type]],
            Return = return(Result, Data#{enter => maps:get(enter, Script), depth => Depth}, Replies ++ Actions),
            case Script of
                #{thrown := true} -> throw(Return);
                #{} -> Return
            end
    end;
act(_, _, _, _, Data) ->
    {keep_state, Data}.

switch(change, {_, Other}, Depth) -> {{change_callback_module, Other}, Depth};
switch(push, {_, Other}, Depth) -> {{push_callback_module, Other}, Depth + 1};
switch(push_states, {handle_event_function, _} = Module, Depth) -> switch(push, Module, Depth);
switch(pop, _, Depth) when Depth > 0 -> {pop_callback_module, Depth - 1};
switch(Action, _, Depth) when Action =:= pop; Action =:= push_states -> {{postpone, false}, Depth};
switch(Action, _, Depth) -> {Action, Depth}.

return(keep, Data, Actions) -> {keep_state, Data, Actions};
return(repeat, Data, Actions) -> {repeat_state, Data, Actions};
return({actions, Actions}, Data, _) -> {keep_state, Data, Actions};
return({stop, Reason}, Data, _) -> {stop, Reason, Data};
return({stop_and_reply, Reason}, Data, Actions) ->
    {stop_and_reply, Reason, [Reply || {reply, _, _} = Reply <- Actions], Data};
return({raise, Class}, _, _) -> erlang:Class(boom);
return({return, Result}, _, _) -> Result;
return(State, Data, Actions) -> {next_state, State, Data, Actions}.
