%% Conducts one round, from the first of its nodes.
%%
%% Nothing is judged by the clock. Whatever may still arrive is waited for until it has stood still for the whole
%% patience, which is counted in polls of every node and so grows with the machine's load.
-module(torture_round).

-export([run/2]).

-define(POLL, 20).
-define(SLOW_POLL, 500).

%% Gives the violations, each {Invariant, Evidence}, the round's counts, and the warnings that were logged.
run(#{millis := Millis} = Config, Nodes) ->
    Round = {Config, Nodes},
    [true = erpc:call(A, net_kernel, connect_node, [B]) || A <- Nodes, B <- Nodes, A < B],
    Shares = [erpc:call(Node, torture_keeper, open, [Config, Nodes, I]) || {I, Node} <- lists:enumerate(Nodes)],
    everywhere(Round, torture_world, set, [Config, Nodes, lists:foldl(fun maps:merge/2, #{}, Shares)]),
    everywhere(Round, torture_keeper, ask, [go]),
    timer:sleep(Millis),
    everywhere(Round, torture_keeper, ask, [finish]),
    {Violations, Counts} = conclude(Round),
    Logs = [Text || {log, Text} <- gather(Round, torture_journal, facts, [])],
    Violations =:= [] andalso everywhere(Round, torture_keeper, close, []),
    #{violations => Violations, counts => Counts, logs => Logs}.

conclude(Round) ->
    Running = fun() -> gather(Round, torture_keeper, ask, [running]) end,
    Gauges = fun() -> [Left || Left <- everywhere(Round, torture_probe, gauges, []), Left =/= #{}] end,
    case await(Running, Round) =:= [] andalso await(Gauges, Round) of
        false -> unfinished(hang, Round);
        [_ | _] -> unfinished(not_at_rest, Round);
        [] -> everywhere(Round, torture_probe, probe_aliases, []), judge(Round)
    end.

%% Accounts that are still speculative would not answer, so only what the journals show is judged.
unfinished(Invariant, Round) ->
    Stuck = [{Invariant, Evidence} || Evidence <- everywhere(Round, torture_probe, stuck, [])],
    Facts = gather(Round, torture_journal, facts, []),
    {Stuck ++ torture_check:noted(Facts), torture_history:counts(torture_history:new(Facts, #{}))}.

judge(Round) -> judge(Round, fun() -> look(Round) end, look(Round), 0, ?POLL).

judge({Config, _} = Round, Look, {Violations, _} = Verdict, Waited, Pause) ->
    Final = lists:any(fun({Invariant, _}) -> not torture_check:may_heal(Invariant) end, Violations),
    case Violations =:= [] orelse Waited >= patience(Config) orelse (Final andalso Waited >= ?SLOW_POLL) of
        true ->
            Verdict;
        false ->
            timer:sleep(Pause),
            {Next, _} = NextVerdict = Look(),
            Still = case length(Next) < length(Violations) of true -> 0; false -> Waited + Pause end,
            judge(Round, Look, NextVerdict, Still, min(2 * Pause, ?SLOW_POLL))
    end.

%% Mailboxes are looked at before the journals, so a message that is taken in between shows in one or the other.
look({Config, _} = Round) ->
    Reports = gather(Round, torture_probe, accounts, [patience(Config)]),
    Leftovers = gather(Round, torture_probe, leftovers, []),
    Facts = gather(Round, torture_journal, facts, []),
    Accounts = maps:from_list([Report || {_, #{}} = Report <- Reports]),
    History = torture_history:new(Facts, Accounts),
    Violations =
        case map_size(Accounts) =:= maps:get(accounts, Config) of
            true -> torture_check:all(History, Config) ++ Leftovers;
            false -> [{account_silent, [Report || {_, {no_answer, _}} = Report <- Reports]}]
        end,
    {torture_check:noted(Facts) ++ Violations, torture_history:counts(History)}.

%% Polls until nothing is left, or until what is left has not shrunk for the whole patience.
await(Poll, {Config, _}) -> await(Poll, patience(Config), infinity, 0).

await(Poll, Patience, Least, Waited) ->
    Left = Poll(),
    Size = lists:sum([case Item of #{} -> lists:sum(maps:values(Item)); _ -> 1 end || Item <- Left]),
    if
        Left =:= []; Waited >= Patience -> Left;
        Size < Least -> timer:sleep(?POLL), await(Poll, Patience, Size, 0);
        true -> timer:sleep(?POLL), await(Poll, Patience, Least, Waited + ?POLL)
    end.

patience(#{patience := Seconds}) -> 1000 * Seconds.

gather(Round, Module, Function, Arguments) -> lists:append(everywhere(Round, Module, Function, Arguments)).

everywhere({#{accounts := Accounts} = Config, Nodes}, Module, Function, Arguments) ->
    Patience = case Function of accounts -> Accounts * patience(Config); _ -> patience(Config) end,
    [erpc:call(Node, Module, Function, Arguments, Patience + 30000) || Node <- Nodes].
