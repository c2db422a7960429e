%% The invariants of a history at rest. Each check gives a list of {Invariant, Evidence}.
%%
%% A killed account's list dies with it, and its successor starts afresh. So an entry may be missing there, unless
%% the answer shows that the successor took it. Nothing else is excused: the rest of that transaction has to stand.
-module(torture_check).

-export([all/2, noted/1, may_heal/1, opening_balance/0]).

opening_balance() -> 100.

all(History, Config) ->
    Checks = [fun atomicity/1, fun money/1, fun books/1, fun reads/1, fun hooks/1, fun torture_serial:check/1],
    lists:flatmap(fun(Check) -> Check(History) end, Checks) ++ failures(History, Config).

%% What the processes noticed for themselves.
noted(Facts) -> [name(Invariant, Evidence) || {violation, Invariant, Evidence} <- Facts].

name(stray_message, #{message := {alias_left, _}} = Evidence) -> {alias_left, Evidence};
name(Invariant, Evidence) -> {Invariant, Evidence}.

%% Whether a message or a hook that is still on its way could put it right.
may_heal(Invariant) ->
    lists:member(Invariant, [
        acked_lost, unknown_partial, undone_present, money, hook_lost, still_owed,
        message_left, monitor_left, link_left, worker_left, timer_left
    ]).

atomicity(#{transactions := Transactions, orphans := Orphans} = History) ->
    [{never_invoked, #{transaction => Id, found => Found}} || {Id, Found} <- maps:to_list(Orphans)]
        ++ lists:flatmap(fun(Transaction) -> atomicity(Transaction, History) end, Transactions).

atomicity(#{id := Id, told := Told, trace := Trace, found := Found, outcomes := Outcomes}, History) ->
    Once = lists:usort(Found),
    Expected = lists:usort(torture_trace:effects(Trace)),
    Extra = ordsets:subtract(Once, Expected),
    Missing = ordsets:subtract(ordsets:subtract(Expected, Once), excused(Trace, History)),
    Broken = [{duplicate, Found -- Once}, {told_twice, [Outcomes || length(Outcomes) > 1]}] ++
        case Told of
            committed -> [{acked_lost, Missing}, {undone_part_present, Extra}];
            unknown -> [{unknown_partial, Missing} || Found =/= []] ++ [{undone_part_present, Extra}];
            failed -> [{failed_present, Extra}];
            undone -> [{undone_present, Extra}]
        end,
    [
        {Invariant, #{transaction => Id, told => Told, count => length(What), what => lists:sublist(What, 4),
                      failure => [Why || {failed, Why} <- Outcomes]}}
     || {Invariant, [_ | _] = What} <- Broken
    ].

excused(Trace, #{killed := Killed} = History) ->
    lists:usort([
        {Place, Entry}
     || {wrote, Account, Entry, _, Version} <- Trace,
        lists:member({account, Account}, Killed),
        not is_current(Account, Version, History),
        Place <- [{account, Account}, {hook, Account}]
    ]).

is_current(Account, Version, #{accounts := Accounts}) ->
    #{Account := #{version := {Pid, _, _}}} = Accounts,
    Version =/= unseen andalso element(1, Version) =:= Pid.

%% What the surviving accounts have gained is what committed transactions took from the killed ones.
money(#{accounts := Accounts, killed := Killed} = History) ->
    Balances = [{A, B} || {A, #{balance := B}} <- maps:to_list(Accounts), not lists:member({account, A}, Killed)],
    Gone = [
        Amount
     || #{trace := Trace} <- torture_history:committed(History),
        {wrote, Account, _, Amount, _} <- Trace,
        lists:member({account, Account}, Killed)
    ],
    Total = lists:sum([Balance || {_, Balance} <- Balances]) + lists:sum(Gone),
    Expected = opening_balance() * length(Balances),
    [{money, #{expected => Expected, total => Total, balances => Balances}} || Total =/= Expected].

%% A rollback restores all of an account's state, or its parts disagree.
books(#{accounts := Accounts}) ->
    lists:flatmap(fun({Account, #{balance := Balance, version := {_, Length, Hash}, owed := Owed} = Report}) ->
        #{entries := Entries} = Report,
        Sum = opening_balance() + lists:sum([Amount || {_, Amount} <- Entries]),
        Due = {Sum, length(Entries), lists:last(hashes(Entries))},
        Has = {Balance, Length, Hash},
        [{book_torn, #{account => Account, has => Has, entries_give => Due}} || Has =/= Due orelse Balance < 0]
            ++ [{still_owed, #{account => Account, owed => Owed}} || Owed =/= []]
    end, maps:to_list(Accounts)).

%% Whatever a committed transaction saw is a prefix of the final list.
reads(#{accounts := Accounts} = History) ->
    Prefixes = maps:map(fun(_, #{entries := Entries}) -> list_to_tuple(hashes(Entries)) end, Accounts),
    [
        {read_undone, #{transaction => Id, account => Account, saw => Version}}
     || #{id := Id, trace := Trace} <- torture_history:committed(History),
        {_, Account, {_, Length, Hash} = Version} <- torture_trace:versions(Trace),
        is_current(Account, Version, History),
        Hashes <- [maps:get(Account, Prefixes)],
        Length >= tuple_size(Hashes) orelse element(Length + 1, Hashes) =/= Hash
    ].

hashes(Entries) ->
    lists:reverse(lists:foldl(fun({Entry, _}, Seen) -> [torture_trace:hash(Entry, hd(Seen)) | Seen] end, [0], Entries)).

%% Of a pair of hooks that were registered together, one runs, once.
hooks(#{facts := Facts}) ->
    Runs = torture_history:group([{Token, Hook} || {ran, Token, Hook} <- Facts]),
    Evidence = fun({{Id, _} = Entry, _}, Ran) -> #{transaction => Id, entry => Entry, ran => Ran} end,
    [{hook_twice, Evidence(Token, Ran)} || {Token, [_, _ | _] = Ran} <- maps:to_list(Runs)]
        ++ [{hook_lost, Evidence(Token, [])} || {armed, Token} <- Facts, not is_map_key(Token, Runs)].

%% Without this, a runtime that failed every transaction would pass.
failures(#{transactions := Transactions}, Config) ->
    [
        {unexpected_failure, #{transaction => Id, failure => Failure}}
     || #{id := Id, outcomes := Outcomes, trace := Trace} <- Transactions,
        Failure <- [Why || {failed, Why} <- Outcomes] ++ [Why || {caught, Why} <- Trace],
        not is_possible(Failure, Config)
    ].

is_possible(declined, _) -> true;
is_possible({rolled_back, deadlock}, _) -> true;
is_possible(Failure, Config) -> lists:any(fun(Feature) -> torture_config:on(Feature, Config) end, causes(Failure)).

causes({rolled_back, timeout}) -> [timeouts];
causes({rolled_back, lost}) -> [kill_clients, kill_servers];
causes({rolled_back, library}) -> [timeouts, kill_clients, kill_servers];
causes(call_timeout) -> [call_timeouts];
causes(crashed) -> [crashes];
causes(gone) -> [crashes, kill_servers, tellers];
causes(bad_node) -> causes(gone) ++ causes({rolled_back, library});
causes(_) -> [].
