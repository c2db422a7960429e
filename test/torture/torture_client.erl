%% Clients and bystanders that are not instrumented, to whom every outcome is final; and what all kinds share.
-module(torture_client).

-export([start/3, invoke/1, options/2, pauses/1, is_over/0, gives_up/0]).

start(Slot, Life, Config) ->
    First = {Slot, Life, 1},
    case torture_config:slot_kind(Slot, Config) of
        tellers ->
            {ok, Pid} = gen_server:start(torture_teller, First, []),
            register(torture_world:name(Slot), Pid),
            Pid;
        Kind when Kind =:= managed_clients; Kind =:= managed_bystanders ->
            spawn(fun() -> managed(First), finish() end);
        _ ->
            spawn(fun() -> loop(First), finish() end)
    end.

%% Coming back here makes the client wait until it is stable.
managed(Id) ->
    Next = torture_managed_client:loop(Id),
    is_over() orelse managed(Next).

%% Whether an instrumented client has to be stable before this transaction, which bounds how far it runs ahead.
pauses({_, _, N}) -> N rem 3 =:= 0 andalso torture_config:on(bounded, torture_world:config()).

loop({Slot, Life, N} = Id) ->
    is_over() orelse begin
        torture_journal:note({outcome, Id, outcome(Id, invoke(Id))}),
        Active = rewind:active(),
        Active =:= [] orelse torture_journal:violation(not_final, #{transaction => Id, still_in => Active}),
        strays(0),
        loop({Slot, Life, N + 1})
    end.

outcome(Id, Plan) ->
    try run(Id, Plan) of
        Trace -> {committed, Trace}
    catch
        _:Reason -> {failed, torture_trace:failure(Reason)}
    end.

run(_, {bare, {write, #{via := cast} = Op}}) ->
    (torture_world:behaviour(Op)):cast(torture_world:address(Op), {write, Op}),
    torture_trace:wrote(Op, unseen);
run(_, {bare, {write, Op}}) ->
    try ask(Op, {write, Op}) catch exit:{timeout, _} -> torture_trace:wrote(Op, unseen) end;
run(_, {bare, {read, Op, _}}) ->
    ask(Op, read);
run(Id, Plan) ->
    torture_steps:run(Id, Plan).

ask(Op, Request) ->
    {ok, Trace} = torture_library:call(Op, Request),
    Trace.

%% It stays alive, so that what it has left can be seen, and what comes late is noticed.
finish() ->
    torture_journal:note({done, self()}, done),
    strays(infinity).

strays(Timeout) ->
    receive Message -> torture_journal:stray(plain_client, Message), strays(Timeout) after Timeout -> ok end.

%% Notes that the transaction may happen from now on, and gives its plan.
invoke(Id) ->
    Plan = torture_plan:new(torture_world:config(), Id),
    torture_journal:note({invoked, Id}, {invoked, Id, self(), element(1, Plan)}),
    case Plan of
        {bare, {write, Op}} -> torture_journal:note({attempt, Id}, {attempt, Id, torture_trace:wrote(Op, unseen)});
        _ -> ok
    end,
    Plan.

options({{_, Slot}, _, N}, #{record := true} = Options) ->
    #{dir := Dir} = torture_world:config(),
    Options#{record := filename:join(Dir, lists:concat([Slot, "-", N rem 8, ".rewind"]))};
options(_, Options) ->
    Options.

is_over() -> torture_journal:has(over).

gives_up() -> torture_journal:has(give_up).
