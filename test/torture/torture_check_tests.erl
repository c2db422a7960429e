%% Each checker is shown a good history, and that history with one thing wrong.
-module(torture_check_tests).

-include_lib("eunit/include/eunit.hrl").

-define(TRANSFER, [{wrote, 1, {t, 1}, -10, unseen}, {wrote, 2, {t, 2}, 10, unseen}]).
-define(OUT, [{{t, 1}, -10}]).
-define(IN, [{{t, 2}, 10}]).

a_committed_transfer_is_there_once_test() ->
    ?assertEqual([], broken(committed(t, ?TRANSFER), ?OUT, ?IN)),
    ?assertEqual([acked_lost], broken(committed(t, ?TRANSFER), [], [])),
    ?assertEqual([acked_lost, money], broken(committed(t, ?TRANSFER), ?OUT, [])),
    ?assertEqual([duplicate, money], broken(committed(t, ?TRANSFER), ?OUT, ?IN ++ ?IN)),
    ?assertEqual([undone_part_present], broken(committed(t, []), ?OUT, ?IN)),
    ?assertEqual([told_twice], broken(committed(t, []) ++ [{outcome, t, {committed, []}}], [], [])).

what_did_not_commit_is_absent_test() ->
    ?assertEqual([], broken(failed(t, declined), [], [])),
    ?assertEqual([failed_present], broken(failed(t, declined), ?OUT, ?IN)),
    ?assertEqual([failed_present], broken(failed(t, declined) ++ [{effect, outsider, {t, 1}}], [], [])),
    ?assertEqual([undone_present], broken([invoked(t), {attempt, t, ?TRANSFER}], ?OUT, ?IN)),
    ?assertEqual([never_invoked], broken([], ?OUT, ?IN)).

an_unknown_outcome_is_all_or_nothing_test() ->
    Killed = [invoked(t), {killed, client, {client, slot, 1}}],
    Facts = [{attempt, t, [{sent, outsider, {t, 3}} | ?TRANSFER]} | Killed],
    ?assertEqual([], broken(Facts, [], [])),
    ?assertEqual([], broken([{effect, outsider, {t, 3}} | Facts], ?OUT, ?IN)),
    ?assertEqual([unknown_partial], broken(Facts, ?OUT, ?IN)),
    ?assertEqual([undone_part_present], broken(Killed, ?OUT, ?IN)).

a_killed_account_excuses_only_what_died_with_it_test() ->
    Facts = fun(Version) ->
        [{killed, old, {account, 2}} | committed(t, [hd(?TRANSFER), {wrote, 2, {t, 2}, 10, Version}])]
    end,
    ?assertEqual([], broken(Facts({old, 1, 0}), ?OUT, [])),
    ?assertEqual([acked_lost, money], broken(Facts({old, 1, 0}), [], [])),
    ?assertEqual([acked_lost, read_undone], broken(Facts(version(?IN)), ?OUT, [])).

a_read_is_a_prefix_of_the_final_list_test() ->
    Reading = fun(Entries) -> committed(t, ?TRANSFER) ++ committed(u, [{read, 1, version(Entries)}]) end,
    ?assertEqual([], broken(Reading([]), ?OUT, ?IN)),
    ?assertEqual([], broken(Reading(?OUT), ?OUT, ?IN)),
    ?assertEqual([read_undone], broken(Reading([{{undone, 1}, 0}]), ?OUT, ?IN)).

an_account_agrees_with_itself_test() ->
    ?assertEqual([book_torn], judged([], #{1 => (report([]))#{version := version(?OUT)}})),
    ?assertEqual([still_owed], judged([], #{1 => (report([]))#{owed := [unlock]}})).

one_hook_of_a_pair_runs_once_test() ->
    Token = {{t, 1}, token},
    Ran = fun(Hooks) -> broken([{armed, Token} | [{ran, Token, Hook} || Hook <- Hooks]], [], []) end,
    ?assertEqual([], Ran([on_rollback])),
    ?assertEqual([hook_lost], Ran([])),
    ?assertEqual([hook_twice], Ran([on_commit, on_commit])),
    ?assertEqual([hook_twice], Ran([on_commit, on_rollback])).

write_skew_is_a_cycle_only_among_serializable_transactions_test() ->
    [T, U] = [[{{Id, 1}, 0}] || Id <- [t, u]],
    Facts = fun(Level, SeenByU) ->
        committed(t, [serializable, {read, 2, version([])}, {wrote, 1, {t, 1}, 0, version(T)}])
            ++ committed(u, Level ++ [{read, 1, version(SeenByU)}, {wrote, 2, {u, 1}, 0, version(U)}])
    end,
    ?assertEqual([cycle], broken(Facts([serializable], []), T, U)),
    ?assertEqual([], broken(Facts([serializable], T), T, U)),
    ?assertEqual([], broken(Facts([], []), T, U)).

writes_in_opposite_orders_are_a_cycle_test() ->
    [T1, U1, T2, U2] = [{{Id, N}, 0} || N <- [1, 2], Id <- [t, u]],
    Wrote = fun(Account, Entries) -> {wrote, Account, element(1, lists:last(Entries)), 0, version(Entries)} end,
    Facts = committed(t, [serializable, Wrote(1, [T1]), Wrote(2, [U2, T2])])
        ++ committed(u, [serializable, Wrote(1, [T1, U1]), Wrote(2, [U2])]),
    ?assertEqual([cycle], broken(Facts, [T1, U1], [U2, T2])).

a_failure_needs_a_cause_in_the_round_test() ->
    Lost = torture_trace:failure({rewind, {rolled_back, lost}}),
    ?assertEqual([unexpected_failure], broken(failed(t, Lost), [], [])),
    ?assertEqual([unexpected_failure], broken(committed(t, [{caught, torture_trace:failure(badarg)}]), [], [])),
    ?assertEqual([], torture_check:all(torture_history:new(failed(t, Lost), #{}), #{features => [kill_servers]})).

invoked(Id) -> {invoked, Id, client, transaction}.

committed(Id, Trace) -> [invoked(Id), {outcome, Id, {committed, Trace}}].

failed(Id, Failure) -> [invoked(Id), {outcome, Id, {failed, Failure}}].

broken(Facts, First, Second) -> judged(Facts, #{1 => report(First), 2 => report(Second)}).

judged(Facts, Accounts) ->
    Violations = torture_check:all(torture_history:new(Facts, Accounts), #{features => []}),
    lists:usort([Invariant || {Invariant, _} <- Violations]).

report(Entries) ->
    Balance = torture_check:opening_balance() + lists:sum([Amount || {_, Amount} <- Entries]),
    #{balance => Balance, version => version(Entries), entries => Entries, owed => []}.

version(Entries) ->
    {server, length(Entries), lists:foldl(fun({Entry, _}, Hash) -> torture_trace:hash(Entry, Hash) end, 0, Entries)}.
