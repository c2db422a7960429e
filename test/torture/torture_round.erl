%% Conducts one round, from the first of its nodes.
%%
%% Nothing is judged by the clock. Whatever may still arrive is waited for until it has stood still for the whole
%% patience, which is counted in polls of every node and so grows with the machine's load.
-module(torture_round).

-export([run/2]).

-define(POLL, 20).
-define(SLOW_POLL, 500).
-define(STALL, 1500).
-define(PILE_UP, 150).

%% Gives the violations, each {Invariant, Evidence}, the round's counts, and the warnings that were logged.
run(#{millis := Millis} = Config, Nodes) ->
    Round = {Config, Nodes},
    [true = erpc:call(A, net_kernel, connect_node, [B]) || A <- Nodes, B <- Nodes, A < B],
    Shares = [erpc:call(Node, torture_keeper, open, [Config, Nodes, I]) || {I, Node} <- lists:enumerate(Nodes)],
    everywhere(Round, torture_world, set, [Config, Nodes, lists:foldl(fun maps:merge/2, #{}, Shares)]),
    everywhere(Round, torture_keeper, ask, [go]),
    work(Round, erlang:monotonic_time(millisecond) + Millis),
    everywhere(Round, torture_keeper, ask, [finish]),
    {Violations, Counts} = conclude(Round),
    Logs = [Text || Violations =/= [], {log, Text} <- gather(Round, torture_journal, facts, [])],
    Violations =:= [] andalso everywhere(Round, torture_keeper, close, []),
    #{violations => Violations, counts => Counts, logs => Logs}.

%% Checkpoints that pile up across nodes take minutes to clear, so a bounded round ends when they begin to.
work({Config, _} = Round, End) ->
    timer:sleep(?POLL),
    Unsettled = [N || may_stall(Config), #{checkpoints := N} <- everywhere(Round, torture_probe, gauges, [])],
    lists:sum(Unsettled) > ?PILE_UP orelse erlang:monotonic_time(millisecond) >= End orelse work(Round, End).

%% Clients that do not finish are killed, so that what they leave can still be judged.
conclude({Config, Nodes} = Round) ->
    Patience = case may_stall(Config) of true -> ?STALL; false -> patience(Config) end,
    case await(fun() -> gather(Round, torture_keeper, ask, [running]) end, Patience) of
        [] ->
            come_to_rest(Round);
        _ ->
            Hang = [Evidence || not may_stall(Config), Evidence <- stuck(hang, Round)],
            everywhere(Round, torture_keeper, ask, [kill_running]),
            Killing = Config#{features := [kill_clients | maps:get(features, Config)]},
            {Violations, Counts} = come_to_rest({Killing, Nodes}),
            {Hang ++ Violations, Counts#{rounds_cut_short => 1}}
    end.

%% Progress under contention is not promised across nodes yet. Safety is, however the round ends.
may_stall(Config) -> torture_config:on(bounded, Config) andalso length(torture_config:slots(Config)) > 1.

%% Accounts that are still speculative would not answer, so then only what the journals show is judged.
come_to_rest({Config, _} = Round) ->
    Gauges = fun() -> [Left || Left <- everywhere(Round, torture_probe, gauges, []), Left =/= #{}] end,
    case await(Gauges, patience(Config)) of
        [] ->
            aliases(judge(Round, look(Round), 0, ?POLL), Round);
        _ ->
            Facts = gather(Round, torture_journal, facts, []),
            Counts = torture_history:counts(torture_history:new(Facts, #{})),
            {stuck(not_at_rest, Round) ++ torture_check:noted(Facts), Counts}
    end.

stuck(Invariant, Round) -> [{Invariant, Evidence} || Evidence <- everywhere(Round, torture_probe, stuck, [])].

%% A process may remove an alias only after it has turned stable, so they are probed last.
aliases({[], Counts}, {Config, _} = Round) ->
    everywhere(Round, torture_probe, probe_aliases, []),
    await(fun() -> gather(Round, torture_probe, unread, []) end, patience(Config)),
    {torture_check:noted(gather(Round, torture_journal, violations, [])), Counts};
aliases(Verdict, _) ->
    Verdict.

judge({Config, _} = Round, {Violations, _} = Verdict, Waited, Pause) ->
    Final = lists:any(fun({Invariant, _}) -> not torture_check:may_heal(Invariant) end, Violations),
    case Violations =:= [] orelse Waited >= patience(Config) orelse (Final andalso Waited >= ?SLOW_POLL) of
        true ->
            Verdict;
        false ->
            timer:sleep(Pause),
            {Next, _} = NextVerdict = look(Round),
            Still = case length(Next) < length(Violations) of true -> 0; false -> Waited + Pause end,
            judge(Round, NextVerdict, Still, min(2 * Pause, ?SLOW_POLL))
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
            false -> [{account_silent, Report} || {_, {no_answer, _}} = Report <- Reports]
        end,
    {torture_check:noted(Facts) ++ Violations, torture_history:counts(History)}.

%% Polls until nothing is left, or until what is left has not shrunk for the whole patience.
await(Poll, Patience) -> await(Poll, Patience, infinity, 0).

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

everywhere({Config, Nodes}, Module, Function, Arguments) ->
    [erpc:call(Node, Module, Function, Arguments, patience(Config) + 60000) || Node <- Nodes].
