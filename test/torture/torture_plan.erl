%% Generates what one transaction does. A plan depends only on the configuration and the transaction's id, so a
%% client that is taken back makes the same one again. torture_steps carries it out.
%%
%% Every step conserves money, and accounts call only accounts with higher numbers, so without Rewind no plan
%% could deadlock.
-module(torture_plan).

-export([new/2]).

-define(LONG, 3600000).

new(#{seed := Seed, round := Round} = Config, {Slot, _Life, _N} = Id) ->
    rand:seed(exsss, {Seed, Round, erlang:phash2(Id, 1 bsl 32)}),
    Kind = torture_config:slot_kind(Slot, Config),
    Node = torture_config:slot_node(Slot, Config),
    plan(Config#{id => Id, kind => Kind, node => Node, depth => 0, entries => counters:new(1, [])}).

plan(#{kind := Kind} = C) when Kind =:= plain_bystanders; Kind =:= managed_bystanders ->
    Op = direct(account(C), C),
    {bare, one_of([{3, {write, write(Op, 0, C)}}, {2, {read, Op, 0}}]
        ++ [{1, {write, (write(Op, 0, C))#{via := cast}}} || on(casts, C)]
        ++ [{1, {write, impatient(write(Op, 0, C), carry_on)}} || on(call_timeouts, C)])};
plan(C) ->
    Big = on(big, C) andalso rand:uniform(max(20, maps:get(clients, C))) =:= 1,
    Body = case Big of true -> steps(1, C) ++ big(C); false -> steps(one_of([{3, 2}, {1, 6}]), C) end,
    Provoke = [provoke || on(kill_clients, C), chance(case Big of true -> 40; false -> 2 end)],
    {transaction, options(C), compensate(C) ++ Body ++ Provoke ++ abort(10, C)}.

options(C) ->
    Levels = [Level || Level <- [causal, serializable], on(Level, C)],
    maps:from_list([{isolation, pick(Levels)} || Levels =/= []]
        ++ [{record, true} || on(record, C), chance(20)]
        ++ timeout(C)).

timeout(C) -> [{timeout, pick([1, 2, 5, 20, 100])} || on(timeouts, C), chance(30)].

abort(Percent, C) -> [{abort, pick([throw, error, exit])} || on(aborts, C), chance(Percent * emphasis(aborts, C))].

%% A compensation is registered before what it makes up for.
compensate(C) -> [{hooks, entry(C)} || on(hooks, C), chance(30 * emphasis(hooks, C))].

%% A round has much of some of its features, and little of the others.
emphasis(Feature, #{seed := Seed, round := Round}) -> 1 + 2 * erlang:phash2({Seed, Round, emphasis, Feature}, 2).

%% These steps cannot fail, or few long transactions would reach their end. A call is about four events.
big(C) ->
    Events = pick([100, 300, 600, 1500, 5000]),
    Requests = case on(bounded, C) of true -> min(Events, 600); false -> Events end,
    Accounts = [account(C), account(C)],
    case pick([calls] ++ [Kind || Kind <- [outsiders, casts], on(Kind, C)]) of
        calls -> [{write, entry(direct(pick(Accounts), C), 0, C)} || _ <- lists:seq(1, Requests div 4)];
        casts -> [{write, entry(op(pick(Accounts), cast, C), 0, C)} || _ <- lists:seq(1, Requests div 2)];
        outsiders -> [tell(Events, C)]
    end.

steps(Most, C) -> lists:append([step(one_of(kinds(C)), C) || _ <- lists:seq(1, rand:uniform(Most))]).

%% The weight of each kind of step. Apart from the first three, a kind is named for its feature.
kinds(#{depth := Depth, kind := Kind} = C) ->
    Optional = [{3, relays}, {2, hooks}, {2, outsiders}, {3, peeks}, {1, call_timeouts}]
        ++ [{1, tellers} || Kind =/= tellers, tellers(C) =/= []]
        ++ [Compound || Depth < 2, Compound <- [{3, nested}, {2, workers}, {1, guards}]],
    [{Weight * emphasis(Step, C), Step} || {Weight, Step} <- [{5, transfer}, {2, append}, {3, read}]
        ++ [Choice || {_, Feature} = Choice <- Optional, on(Feature, C)]].

step(transfer, C) ->
    Amount = rand:uniform(60),
    Deposit = case on(casts, C) andalso chance(30) of true -> op(account(C), cast, C); false -> call(C) end,
    [{write, write(call(C), -Amount, C)}, {write, write(Deposit, Amount, C)}];
step(append, C) ->
    [{write, write(call(C), 0, C)}];
step(read, C) ->
    [{read, call(C), pickiness(C)}];
step(relays, #{accounts := Count} = C) ->
    [First | Rest] = lists:usort([rand:uniform(Count - 1), account(C), Count]),
    Amount = pick([-1, 1]) * rand:uniform(60),
    [{write, (write(call(First, C), Amount, C))#{next => relay(Rest, -Amount, C)}}];
step(hooks, C) ->
    [{hooks, entry(C)}];
step(outsiders, C) ->
    [tell(rand:uniform(3), C)];
step(peeks, C) ->
    [{peek, one_of([{3, 1}, {2, 2}, {1, 4}]), direct(account(C), C), pickiness(C)}];
step(call_timeouts, C) ->
    [{write, impatient(write(direct(account(C), C), 0, C), pick([carry_on, fail]))}];
step(tellers, C) ->
    [{visit, pick(tellers(C))}];
step(nested, C) ->
    Steps = compensate(C) ++ steps(2, deeper(C)) ++ abort(20, C),
    [{nested, one_of([{2, try_catch}, {2, caught}, {1, uncaught}]), maps:from_list(timeout(C)), Steps}];
step(workers, #{node := Here, nodes := Nodes} = C) ->
    Node = case on(remote_workers, C) of true -> rand:uniform(Nodes); false -> Here end,
    [{worker, pick([linked, monitored]), Node, steps(2, deeper(C#{node := Node}))}];
step(guards, C) ->
    [{guarded, direct(account(C), C), steps(2, deeper(C))}].

deeper(#{depth := Depth} = C) -> C#{depth := Depth + 1}.

relay([Last], Amount, C) -> write(direct(Last, C), Amount, C);
relay([Next | Rest], Amount, C) -> (write(direct(Next, C), 0, C))#{next => relay(Rest, Amount, C)}.

tell(Count, #{nodes := Nodes} = C) -> {tell, rand:uniform(Nodes), [entry(C) || _ <- lists:seq(1, Count)]}.

tellers(C) -> [Slot || on(tellers, C), Slot <- torture_config:slots(C), torture_config:slot_kind(Slot, C) =:= tellers].

pickiness(C) -> case on(picky, C) of true -> pick([0, 10, 30]); false -> 0 end.

call(C) -> call(account(C), C).

%% Uninstrumented client code is tracked only on one node, and only while it waits, so it never times out.
call(Account, #{node := Node} = C) ->
    IsStatem = torture_config:account_kind(Account, C) =:= statem,
    Library = [lib_call, lib_request] ++ [lib_statem_timeout || IsStatem]
        ++ [Via || not IsStatem, Via <- [lib_multi_call, lib_multi_timeout]],
    Vias = [{4, call}]
        ++ [{1, Via} || on(requests, C), Via <- [request | [multi_call || not IsStatem]]]
        ++ [{2, Via} || torture_config:account_node(Account, C) =:= Node, Via <- Library, on(Via, C)],
    op(Account, one_of(Vias), C).

direct(Account, C) -> op(Account, call, C).

op(Account, Via, C) ->
    By = case torture_config:is_victim(Account, C) of true -> name; false -> pick([pid, name]) end,
    #{account => Account, via => Via, by => By, timeout => pick([infinity, ?LONG])}.

impatient(Op, Then) -> Op#{timeout := rand:uniform(3) - 1, on_timeout => Then}.

%% A crash is for instrumented callers alone: others see it only once it is stable, which it never is.
write(#{via := Via} = Op, Amount, C) ->
    Extras = [{reply, pick([message, timer])} || on(deferred, C), Via =/= cast, chance(25)]
        ++ [{lock, rand:uniform(2)} || on(postpone, C), chance(15)]
        ++ [{idle, rand:uniform(2)} || on(server_timeouts, C), chance(60)]
        ++ [{hook, true} || on(hooks, C), chance(15)]
        ++ [{crash, true} || on(crashes, C), Via =:= call, Amount < 0],
    maps:merge(entry(Op, Amount, C), maps:from_list(Extras)).

entry(Op, Amount, C) -> Op#{entry => entry(C), amount => Amount}.

entry(#{id := Id, entries := Entries}) ->
    counters:add(Entries, 1, 1),
    {Id, counters:get(Entries, 1)}.

account(#{accounts := Count}) -> rand:uniform(Count).

on(Feature, C) -> torture_config:on(Feature, C).

chance(Percent) -> rand:uniform(100) =< Percent.

pick(Choices) -> lists:nth(rand:uniform(length(Choices)), Choices).

one_of(Weighted) -> pick([Choice || {Weight, Choice} <- Weighted, _ <- lists:seq(1, Weight)]).
