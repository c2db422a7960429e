%% Three real nodes that crash and lose each other. REWIND_CLUSTER_FAULTS sets how often under load.
-module(rewind_cluster_failure_tests).

-include("cluster_test.hrl").

crash(Name) -> loopback:stop(cluster_test:member(Name)).

%% A checkpoint on a that has logged `x' in a server on each node, and waits to be told to commit.
%% Each server has kept the checkpoint as its node knows it.
opened(Names) ->
    Servers = [{Name, on(Name, fun log_server:start/0)} || Name <- Names],
    Step = fun(_, Log) -> persistent_term:put(active, rewind:active()), {reply, ok, Log ++ [x]} end,
    {_, Owner} = Running = spawn_on(a, fun() ->
        rewind:transaction(fun() -> [log_server:run(Server, Step) || {_, Server} <- Servers], expect(commit) end)
    end),
    on(a, fun() ->
        until(fun() -> process_info(Owner, current_function) =:= {current_function, {rewind_test, expect, 1}} end)
    end),
    {Running, maps:from_list(Servers)}.

commit({_, Owner}) ->
    on(a, fun() ->
        tell(Owner, commit),
        until(fun() ->
            process_info(Owner, [current_function, status]) =/= [
                {current_function, {rewind_test, expect, 1}}, {status, waiting}
            ]
        end),
        blocked(Owner)
    end).

%% What each server is left with, once that is stable.
logs(Servers) -> [on(Name, fun() -> plain_read(Server) end) || {Name, Server} <- maps:to_list(Servers)].
plain_read(Server) -> rewind:transaction(fun() -> log_server:read(Server) end).

%% The same checkpoint, which every other node has promised. The promises lie unread on a.
promised(Names) ->
    {Running, Servers} = opened(Names),
    Theirs = [freeze(Name, a) || Name <- Names],
    [catch_up(a, Name) || Name <- Names],
    commit(Running),
    [catch_up(a, Name) || Name <- Names],
    Ours = [freeze(a, Name) || Name <- Names],
    [thaw(Frozen) || Frozen <- Theirs],
    [catch_up(Name, a) || Name <- Names],
    {Running, Servers, Ours}.

in_doubt(Name) -> until(fun() -> doubts(Name) > 0 end).

losing_a_participant_before_the_commit_rolls_back_on_every_survivor_case() ->
    {Running, Servers} = opened([a, b, c]),
    crash(c),
    commit(Running),
    ?assertEqual({error, {rewind, {rolled_back, nodedown}}}, result(Running)),
    ?assertEqual([[], []], logs(maps:remove(c, Servers))).

losing_the_owner_before_the_commit_rolls_back_on_every_survivor_case() ->
    {_, Servers} = opened([b, c]),
    crash(a),
    ?assertEqual([[], []], logs(Servers)),
    ?assertEqual(#{status => rolled_back, cause => nodedown}, on(b, fun() ->
        rewind:info(hd(persistent_term:get(active)))
    end)).

a_cut_between_two_participants_rolls_back_the_owner_too_case() ->
    [Near, Far] = [on(Name, fun log_server:start/0) || Name <- [b, c]],
    Relay = fun(_, Log) -> {reply, log_server:put(Far, x), Log ++ [x]} end,
    {_, Owner} = Running = spawn_on(a, fun() ->
        rewind:transaction(fun() -> log_server:run(Near, Relay), expect(commit) end)
    end),
    on(a, fun() ->
        until(fun() -> process_info(Owner, current_function) =:= {current_function, {rewind_test, expect, 1}} end)
    end),
    cut(b, c),
    commit(Running),
    ?assertEqual({error, {rewind, {rolled_back, nodedown}}}, result(Running)),
    ?assertEqual([[], []], logs(#{b => Near, c => Far})).

a_call_to_a_node_that_cannot_be_reached_fails_as_a_plain_one_case() ->
    Server = on(b, fun log_server:start/0),
    cut(a, b),
    B = name(b),
    on(a, fun() -> ?assertExit({{nodedown, B}, _}, rewind:transaction(fun() -> log_server:put(Server, x) end)) end).

a_doubt_is_shown_and_ends_in_the_commit_on_reconnection_case() ->
    {Running, Servers, [Ours]} = promised([b]),
    _ = freeze(b, a),
    thaw(Ours),
    ?assertEqual({ok, commit}, result(Running)),
    Listener = spawn_on(b, fun() -> rewind_test:logged(fun() -> expect(logged) end) end),
    on(b, fun() -> until(fun() -> lists:member(rewind_test, logger:get_handler_ids()) end) end),
    cut(a, b),
    discard(b, a),
    in_doubt(b),
    A = name(a),
    ?assertMatch({ok, {warning, "in doubt: a@127.0.0.1 was lost" ++ _, _}}, result(Listener)),
    ?assertMatch(#{status := open, in_doubt := A}, on(b, fun() -> rewind:info(hd(persistent_term:get(active))) end)),
    mend(a, b),
    ?assertEqual([[x]], logs(Servers)).

a_doubt_ends_in_the_rollback_on_reconnection_case() ->
    {Running, Servers, _} = promised([b]),
    cut(a, b),
    discard(a, b),
    ?assertEqual({error, {rewind, {rolled_back, nodedown}}}, result(Running)),
    in_doubt(b),
    mend(a, b),
    ?assertEqual([[]], logs(Servers)).

a_node_in_doubt_learns_the_commit_from_another_participant_case() ->
    {Running, Servers, Ours} = promised([b, c]),
    _ = freeze(b, a),
    [thaw(Frozen) || Frozen <- Ours],
    ?assertEqual({ok, commit}, result(Running)),
    ?assertEqual([[x]], logs(maps:with([c], Servers))),
    crash(a),
    discard(b, a),
    ?assertEqual([[x], [x]], logs(Servers)).

a_doubt_outlasts_a_restart_and_is_decided_by_hand_case() ->
    lists:foreach(
        fun({Outcome, Expected}) ->
            {_, Servers, _} = promised([b, c]),
            cluster_test:restart(a),
            [begin in_doubt(Name), catch_up(Name, a), catch_up(a, Name), catch_up(Name, a) end || Name <- [b, c]],
            ?assertEqual([1, 1], [doubts(b), doubts(c)]),
            ?assertEqual(0, on(b, fun() -> rewind:resolve(name(c), Outcome) end)),
            ?assertEqual(1, on(b, fun() -> rewind:resolve(name(a), Outcome) end)),
            ?assertEqual([Expected, Expected], logs(Servers))
        end,
        [{commit, [x]}, {rollback, []}]
    ),
    ?assertError(badarg, rewind:resolve(name(a), perhaps)).

-define(OPENING, 200).

accounts(Names) -> [{list_to_atom("account_" ++ integer_to_list(N)), name(Name)} || Name <- Names, N <- [1, 2, 3]].

open_bank(Name) ->
    on(Name, fun() ->
        [
            begin exit(Old, kill), dead(Old) end
         || {Account, _} <- accounts([Name]), Old <- [whereis(Account)], is_pid(Old)
        ],
        [unlink(element(2, account:start_link(Account, ?OPENING))) || {Account, _} <- accounts([Name])]
    end).

%% Runs clients on each node while the faults happen, and gives what each committed transfer moved.
under_load(Names, Accounts, Faults) ->
    Clients = [
        spawn_on(Name, fun() -> cluster_client:run(Accounts, {Name, N}) end)
     || Name <- Names, N <- lists:seq(1, 4)
    ],
    Progress = fun() -> [cluster_client:await_progress(Name) || Name <- Names] end,
    [begin Progress(), Fault() end || Fault <- Faults],
    Progress(),
    [on(Name, fun() -> tell(Pid, stop) end) || {Name, Pid} <- Clients],
    lists:append([begin {ok, Moves} = result(Client), Moves end || Client <- Clients]).

assert_books(Accounts, Moves) ->
    cluster_test:at_rest(),
    Expected = [?OPENING + lists:sum([Amount || {Account, Amount} <- Moves, Account =:= Mine]) || Mine <- Accounts],
    ?assertEqual(Expected, on(a, fun() -> [account:balance(Account) || Account <- Accounts] end)).

faults() -> list_to_integer(os:getenv("REWIND_CLUSTER_FAULTS", "9")).

books_balance_through_disconnects_case() ->
    Names = [a, b, c],
    [open_bank(Name) || Name <- Names],
    Faults = [
        fun() -> on(a, fun() -> disconnect_node(name(b)) end) end,
        fun() -> cut(b, c), mend(b, c) end,
        fun() -> cut(a, c), cut(b, c), mend(a, c), mend(b, c) end
    ],
    Moves = under_load(Names, accounts(Names), [lists:nth(1 + N rem 3, Faults) || N <- lists:seq(1, faults())]),
    assert_books(accounts(Names), Moves).

%% The clients are on the survivors, so what they were told is known.
books_balance_on_the_survivors_of_kills_case() ->
    [open_bank(Name) || Name <- [a, b, c]],
    Kill = fun() ->
        crash(c),
        cluster_test:restart(c),
        open_bank(c),
        %% The node may have been deciding a round, and neither survivor may have heard how. An
        %% operator first gives them time to ask each other.
        _ = doubts(a) + doubts(b) > 0 andalso timer:sleep(2000),
        [on(Name, fun() -> rewind:resolve(name(c), rollback) end) || Name <- [a, b]]
    end,
    Moves = under_load([a, b], accounts([a, b, c]), lists:duplicate(max(1, faults() div 4), Kill)),
    assert_books(accounts([a, b]), Moves).
