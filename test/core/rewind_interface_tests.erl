-module(rewind_interface_tests).

-include("../support/rewind_test.hrl").

status(T) -> maps:get(status, rewind:info(T)).

committed_transaction_keeps_its_changes_and_gives_its_value_case() ->
    Cell = cell:start(),
    ?assertEqual(value, rewind:transaction(fun() -> cell:put(Cell, a), cell:add(Cell, b), value end)),
    ?assertEqual([a, b], cell:read(Cell)).

failed_transaction_reraises_class_reason_and_stack_case() ->
    Cell = cell:start(),
    [
        try
            rewind:transaction(fun() -> cell:put(Cell, a), erlang:raise(Class, oops, [{m, f, 0, []}]) end),
            error(not_raised)
        catch
            Class:oops:Stack -> ?assertEqual([{m, f, 0, []}], Stack)
        end
     || Class <- [error, exit, throw]
    ],
    ?assertEqual([], cell:read(Cell)).

try_catch_calls_its_handler_after_the_rollback_case() ->
    Cell = cell:start(),
    Handler = fun(throw, oops, [_ | _]) -> {cell:read(Cell), rewind:active()} end,
    ?assertEqual({[], []}, rewind:try_catch(fun() -> cell:put(Cell, a), throw(oops) end, Handler)),
    ?assertEqual(fine, rewind:try_catch(fun() -> fine end, Handler)).

retries_run_the_fun_again_from_a_clean_state_case() ->
    {Cell, Runs} = {cell:start(), tally()},
    Flaky = fun() ->
        Run = count(Runs),
        cell:put(Cell, Run),
        Run =:= 3 orelse error(not_yet),
        maps:get(attempt, rewind:info(hd(rewind:active())))
    end,
    ?assertEqual(3, rewind:transaction(Flaky, #{retries => 2})),
    ?assertEqual([3], cell:read(Cell)),
    ?assertError(not_yet, rewind:transaction(Flaky, #{retries => 1})),
    ?assertEqual(5, counted(Runs)).

rollback_on_error_undoes_and_returns_the_error_case() ->
    Cell = cell:start(),
    Run = fun(Value, Options) -> rewind:transaction(fun() -> cell:put(Cell, Value), Value end, Options) end,
    [?assertEqual(Value, Run(Value, #{rollback_on_error => true})) || Value <- [error, {error, x}, {error, x, y}, ok]],
    ?assertEqual({error, kept}, Run({error, kept}, #{})),
    ?assertEqual([{error, x, y}, ok, {error, kept}], cell:read(Cell)).

rollback_carries_on_with_the_owners_variables_case() ->
    Cell = cell:start(),
    T = rewind:check(),
    cell:put(Cell, a),
    Seen = cell:read(Cell),
    ?assertEqual(ok, rewind:rollback(T)),
    ?assertEqual({[a], []}, {Seen, cell:read(Cell)}),
    ?assertEqual(#{status => rolled_back, cause => owner}, rewind:info(T)).

restart_resumes_at_the_check_with_a_fresh_checkpoint_case() ->
    {Cell, Runs} = {cell:start(), tally()},
    T = rewind:check(),
    tell(self(), {checkpoint, T}),
    cell:put(Cell, count(Runs)),
    counted(Runs) < 3 andalso rewind:restart(T),
    ?assertMatch(#{attempt := 3}, rewind:info(T)),
    rewind:commit(T),
    ?assertEqual([3], cell:read(Cell)),
    ?assertEqual([rolled_back, rolled_back, settled], [status(expect(checkpoint)) || _ <- [1, 2, 3]]).

inner_rollback_leaves_the_outer_checkpoints_work_case() ->
    Cell = cell:start(),
    rewind:transaction(fun() ->
        cell:put(Cell, outer),
        ?assertError(oops, rewind:transaction(fun() -> cell:put(Cell, inner), error(oops) end)),
        cell:put(Cell, later)
    end),
    ?assertEqual([outer, later], cell:read(Cell)).

outer_rollback_undoes_a_committed_inner_checkpoint_and_closes_an_open_one_case() ->
    Cell = cell:start(),
    Outer = rewind:check(),
    rewind:transaction(fun() -> cell:put(Cell, committed) end),
    Inner = rewind:check(),
    cell:put(Cell, open),
    rewind:rollback(Outer),
    ?assertEqual([], cell:read(Cell)),
    ?assertError({rewind, closed}, rewind:commit(Inner)),
    ?assertError({rewind, closed}, rewind:rollback(Inner)).

checkpoints_close_in_any_order_case() ->
    Cell = cell:start(),
    [A, B, C] = [begin T = rewind:check(), cell:put(Cell, N), T end || N <- [1, 2, 3]],
    ?assertEqual([A, B, C], rewind:active()),
    rewind:commit(B),
    rewind:commit(A),
    ?assertEqual([delayed, delayed, open], [status(T) || T <- [A, B, C]]),
    rewind:commit(C),
    ?assertEqual([settled, settled, settled], [status(T) || T <- [A, B, C]]),
    ?assertEqual({[1, 2, 3], []}, {cell:read(Cell), rewind:active()}).

info_and_history_describe_an_open_checkpoint_case() ->
    {Self, Cell, Outsider} = {self(), cell:start(), outsider()},
    T = rewind:check(#{label => "mine"}),
    cell:put(Cell, a),
    Outsider ! hello,
    ?assertEqual(
        #{
            status => open,
            owner => Self,
            label => "mine",
            attempt => 1,
            participants => lists:sort([Self, Cell]),
            depends_on => [],
            held => 1,
            irreversible => []
        },
        maps:update_with(participants, fun lists:sort/1, outside(fun() -> rewind:info(T) end))
    ),
    ?assertEqual(
        [
            #{type => check, pid => Self, checkpoint => T},
            #{type => send, pid => Self, to => Cell},
            #{type => 'receive', pid => Cell, from => Self},
            #{type => send, pid => Cell, to => Self},
            #{type => 'receive', pid => Self, from => Cell},
            #{type => send, pid => Self, to => Outsider}
        ],
        rewind:history(T)
    ),
    ?assertMatch(#{checkpoints := 1, events := 6, held := 1}, rewind:stats()),
    rewind:commit(T),
    ?assertEqual({#{status => settled}, []}, {rewind:info(T), rewind:history(T)}).

misuse_raises_and_changes_nothing_case() ->
    Cell = cell:start(),
    T = rewind:check(),
    cell:put(Cell, a),
    [?assertError({rewind, not_owner}, outside(fun() -> rewind:Close(T) end)) || Close <- [commit, rollback, restart]],
    [
        ?assertError({rewind, {bad_option, Key}}, rewind:check(#{Key => Value}))
     || {Key, Value} <- [
            {timeout, -1}, {timeout, 1 bsl 70}, {max_events, 0}, {irreversible, no}, {retries, 1}, {nonsense, 1}
        ]
    ],
    [
        ?assertError({rewind, {bad_option, Key}}, rewind:transaction(fun() -> ok end, #{Key => bad}))
     || Key <- [retries, rollback_on_error, isolation]
    ],
    [
        ?assertError(badarg, rewind:F(Bad))
     || F <- [
            commit, rollback, restart, info, history, transaction, check, on_commit, on_rollback, irreversible, recv,
            spawn
        ],
        Bad <- [x, -1, {rewind_checkpoint, 1, make_ref()}]
    ],
    ?assertEqual({open, [T]}, {status(T), rewind:active()}),
    rewind:commit(T),
    [?assertError({rewind, closed}, rewind:Close(T)) || Close <- [commit, rollback, restart]],
    ?assertEqual([a], cell:read(Cell)).

errors_are_explained_case() ->
    T = rewind:check(),
    rewind:commit(T),
    try rewind:commit(T) of
        ok -> error(not_raised)
    catch
        Class:Reason:Stack ->
            ?assertNotEqual(
                nomatch, string:find(erl_error:format_exception(Class, Reason, Stack), "already been committed")
            )
    end.

shell_can_check_talk_by_hand_and_roll_back_case() ->
    {Cell, Server} = {cell:start(), log_server:start()},
    Source =
        "T = rewind:check(), rewind:send(Cell, {add, a}), ok = rewind:call(Server, {put, a}), rewind:cast(Server, "
        "{add, b}),"
        "Self = self(), Child = rewind:spawn(fun() -> rewind:send(Self, hi), rewind:recv(infinity) end), {ok, hi} = "
        "rewind:recv(5000),"
        "Seen = {cell:read(Cell), rewind:call(Server, read, 5000)}, {'EXIT', {{rewind, not_resumable}, _}} = (catch "
        "rewind:restart(T)),"
        "ok = rewind:rollback(T), {Seen, is_process_alive(Child), rewind:recv(0), rewind:active()}.",
    ?assertEqual({{[a], [a, b]}, false, timeout, []}, outside(fun() ->
        plain:eval(Source, [{'Cell', Cell}, {'Server', Server}])
    end)),
    ?assertEqual({[], []}, {cell:read(Cell), log_server:read(Server)}).

shell_commit_waits_until_it_has_settled_or_raises_case() ->
    [
        begin
            Cell = cell:start(),
            Source =
        "receive go -> ok end, T = rewind:check(), cell:put(Cell, shell), "
        "Test ! {checkpoint, T}, rewind:commit(T), rewind:info(T).",
            Bindings = [{'Cell', Cell}, {'Test', self()}],
            Shell = start(fun() -> plain:eval(Source, Bindings) end),
            U = rewind:check(),
            cell:put(Cell, first),
            tell(Shell, go),
            T = expect(checkpoint),
            until(fun() -> status(T) =:= delayed end),
            ?assertMatch(#{depends_on := [U]}, rewind:info(T)),
            rewind:Close(U),
            ?assertEqual(Expected, {try await(Shell) catch error:Error -> Error end, cell:read(Cell)})
        end
     || {Close, Expected} <- [
            {commit, {#{status => settled}, [first, shell]}}, {rollback, {{rewind, {rolled_back, dependency}}, []}}
        ]
    ].

uninstrumented_caller_runs_an_instrumented_fun_case() ->
    Cell = cell:start(),
    Fun = fun() -> Cell ! {add, a}, [a] = cell:read(Cell), error(oops) end,
    ?assertError(oops, outside(fun() -> plain:eval("rewind:transaction(Fun).", [{'Fun', Fun}]) end)),
    ?assertEqual([], cell:read(Cell)).

owner_that_ends_with_a_checkpoint_open_has_it_rolled_back_and_stays_ended_case() ->
    [
        begin
            {Cell, Runs} = {cell:start(), tally()},
            {Owner, Monitor} = spawn_monitor(fun() -> rewind:check(), count(Runs), cell:put(Cell, a), End() end),
            receive {'DOWN', Monitor, process, Owner, Ended} -> ?assertEqual(Reason, Ended) end,
            rewind_test:at_rest(),
            ?assertEqual({[], 1}, {cell:read(Cell), counted(Runs)})
        end
     || {End, Reason} <- [
            {fun() -> ok end, normal},
            {fun() -> exit(oops) end, oops},
            {fun() -> plain:eval("exit(self(), kill).", []) end, killed}
        ]
    ].

killed_participant_loses_the_checkpoint_case() ->
    {Cell, Other} = {cell:start(), cell:start()},
    T = rewind:check(),
    [cell:put(C, a) || C <- [Cell, Other]],
    outside(fun() -> exit(Cell, kill), dead(Cell) end),
    ?assertError({rewind, {rolled_back, lost}}, rewind:commit(T)),
    ?assertEqual(ok, rewind:rollback(T)),
    ?assertEqual([], cell:read(Other)).

killed_spawn_does_not_lose_the_checkpoint_it_was_spawned_under_case() ->
    Cell = cell:start(),
    rewind:transaction(fun() ->
        Child = cell:start(),
        cell:run(Child, fun(Log) -> {cell:put(Cell, a), Log} end),
        outside(fun() -> exit(Child, kill), dead(Child) end)
    end),
    ?assertEqual([a], cell:read(Cell)).

transaction_that_swallows_its_failure_cannot_go_on_untracked_case() ->
    {Victim, Cell} = {cell:start(), cell:start()},
    ?assertError({rewind, {rolled_back, lost}}, rewind:transaction(fun() ->
        cell:put(Victim, a),
        [T] = rewind:active(),
        outside(fun() -> exit(Victim, kill) end),
        until(fun() -> status(T) =:= rolled_back end),
        [plain:swallow(fun() -> cell:put(Cell, N) end) || N <- [1, 2, 3]]
    end)),
    ?assertEqual([], cell:read(Cell)).
