%% Carries out a plan of torture_plan's, and gives its trace.
-module(torture_steps).
-compile({parse_transform, rewind_transform}).

-export([run/2, outcome/2]).

-define(NEVER, 36000000).

%% Gives the trace, or raises. The fun notes its trace whenever it reaches its end, so if the client is killed,
%% the last note is what a commit would have committed.
run(Id, {transaction, Options, Steps}) ->
    Isolation = [serializable || maps:get(isolation, Options, causal) =:= serializable, rewind:active() =:= []],
    rewind:transaction(fun() ->
        Trace = Isolation ++ steps(Steps),
        torture_journal:note({attempt, Id}, {attempt, Id, Trace}),
        Trace
    end, torture_client:options(Id, Options));
run(_, {bare, Step}) ->
    step(Step).

%% For an instrumented caller, to whom the outcome is not final yet.
outcome(Id, Plan) ->
    try run(Id, Plan) of
        Trace -> {committed, Trace}
    catch
        _:Reason -> {failed, torture_trace:failure(Reason)}
    end.

steps(Steps) -> steps(Steps, []).

steps(Steps, Done) ->
    torture_client:gives_up() andalso throw(declined),
    case Steps of
        [] -> lists:append(lists:reverse(Done));
        [Step | Rest] -> steps(Rest, [step(Step) | Done])
    end.

step({write, #{via := cast} = Op}) ->
    torture_calls:cast(Op, {write, Op}),
    torture_trace:wrote(Op, unseen);
step({write, #{on_timeout := carry_on} = Op}) ->
    try ask(Op, {write, Op}) catch exit:{timeout, _} -> torture_trace:wrote(Op, unseen) end;
step({write, Op}) ->
    ask(Op, {write, Op});
step({read, Op, Pickiness}) ->
    judge(ask(Op, read), Pickiness);
step({peek, Depth, Op, Pickiness}) ->
    judge(peek(Depth, Op), Pickiness);
step({hooks, Entry}) ->
    %% The token stands for this one run of the step, which has to be either committed or undone.
    Token = {Entry, make_ref()},
    rewind:on_rollback(torture_journal:later([{ran, Token, on_rollback}])),
    rewind:on_commit(torture_journal:later([{ran, Token, on_commit}, {effect, hook, Entry}])),
    torture_journal:note({armed, Token}),
    [{sent, hook, Entry}];
step({tell, Node, Entries}) ->
    Outsider = torture_world:outsider(Node),
    [begin Outsider ! torture_outsider:message(Entry), {sent, outsider, Entry} end || Entry <- Entries];
step({visit, Slot}) ->
    welcome = gen_server:call(torture_world:teller(Slot), visit, infinity),
    [];
step({nested, uncaught, Options, Steps}) ->
    rewind:transaction(fun() -> steps(Steps) end, Options);
step({nested, caught, Options, Steps}) ->
    try rewind:transaction(fun() -> steps(Steps) end, Options) catch _:Reason -> caught(Reason) end;
step({nested, try_catch, _, Steps}) ->
    rewind:try_catch(fun() -> steps(Steps) end, fun(_, Reason, _) -> caught(Reason) end);
step({worker, linked, Node, Steps}) ->
    Parent = self(),
    Work = fun() -> Parent ! {self(), work(Steps)} end,
    There = torture_world:node_at(Node),
    Worker = if There =:= node() -> spawn_link(Work); true -> spawn_link(There, Work) end,
    receive {Worker, Result} -> result(Result) end;
step({worker, monitored, Node, Steps}) ->
    Work = fun() -> exit(work(Steps)) end,
    There = torture_world:node_at(Node),
    {_, Monitor} = if There =:= node() -> spawn_monitor(Work); true -> spawn_monitor(There, Work) end,
    receive {'DOWN', Monitor, process, _, Result} -> result(Result) end;
step({guarded, Op, Steps}) ->
    %% If the steps fail, it is for the rollback to remove all three.
    Timer = erlang:start_timer(?NEVER, self(), guard),
    Alias = alias(),
    torture_journal:note({timer, self(), Timer}),
    torture_journal:note({alias, Alias}),
    Monitor = monitor(process, torture_world:address(Op)),
    Trace = steps(Steps),
    demonitor(Monitor, [flush]),
    true = unalias(Alias),
    true = is_integer(erlang:cancel_timer(Timer)),
    Trace;
step(provoke) ->
    torture_keeper:provoke(),
    [];
step({abort, Class}) ->
    erlang:raise(Class, declined, []).

ask(Op, Request) -> result(torture_calls:call(Op, Request)).

-spec peek(Depth :: non_neg_integer(), Op :: map()) -> Trace :: list().
peek(0, Op) ->
    ask(Op, read);
peek(Depth, Op) ->
    rewind:try_catch(fun() -> throw({seen, peek(Depth - 1, Op)}) end, fun
        (throw, {seen, Trace}, _) -> Trace;
        (Class, Reason, Stack) -> erlang:raise(Class, Reason, Stack)
    end).

judge([{read, _, {_, _, Hash}}] = Trace, Pickiness) ->
    erlang:phash2({Hash, self()}, 100) < Pickiness andalso throw(declined),
    Trace.

caught(Reason) -> [{caught, torture_trace:failure(Reason)}].

work(Steps) ->
    torture_journal:note({worker, self()}),
    try {ok, steps(Steps)} catch _:Reason -> {error, Reason} end.

result({ok, Trace}) -> Trace;
result({error, Reason}) -> throw(Reason);
result(Other) -> error({bad_result, Other}).
