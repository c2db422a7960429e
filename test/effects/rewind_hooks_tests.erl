-module(rewind_hooks_tests).

-import(effects_test, [undone/1, in/2, next/0, actions/1]).

-include("../support/rewind_test.hrl").

hooks(Journal, Name) ->
    rewind:on_commit(fun() -> Journal ! {committed, Name} end),
    rewind:on_rollback(fun() -> Journal ! {undone, Name} end).

stable_process_runs_on_commit_at_once_and_never_on_rollback_case() ->
    hooks(self(), a),
    ?assertEqual([{committed, a}], rewind_test:mailbox()).

hooks_have_run_in_order_when_the_transaction_returns_case() ->
    {Journal, Server} = {outsider(), log_server:start()},
    Run = fun() ->
        hooks(Journal, a),
        in(Server, fun() -> hooks(Journal, b) end),
        hooks(Journal, c),
        received(Journal)
    end,
    ?assertThrow([], rewind:transaction(fun() -> throw(Run()) end)),
    Undone = [{undone, Name} || Name <- [c, b, a]],
    ?assertEqual(Undone, received(Journal)),
    ?assertEqual(Undone, rewind:transaction(Run)),
    ?assertEqual(Undone ++ [{committed, Name} || Name <- [a, b, c]], received(Journal)).

on_commit_runs_once_however_often_its_step_is_replayed_case() ->
    {Server, Runs, Commits} = {log_server:start(), tally(), tally()},
    First = rewind:check(),
    log_server:put(Server, undone),
    Bystander = fun(Log) -> count(Runs), rewind:on_commit(fun() -> count(Commits) end), {noreply, Log} end,
    tell(Server, {'$gen_cast', {run, Bystander}}),
    log_server:read(Server),
    ?assertEqual({1, 0}, {counted(Runs), counted(Commits)}),
    rewind:rollback(First),
    log_server:read(Server),
    ?assertEqual({2, 1}, {counted(Runs), counted(Commits)}),
    rewind:transaction(
        fun() -> rewind:on_commit(fun() -> count(Commits) end), count(Runs) > 5 orelse error(again) end, #{retries => 9}
    ),
    ?assertEqual({6, 2}, {counted(Runs), counted(Commits)}).

inner_commit_leaves_its_hooks_to_the_outer_checkpoint_case() ->
    Journal = outsider(),
    ?assertEqual([], undone(fun() -> rewind:transaction(fun() -> hooks(Journal, a) end), received(Journal) end)),
    ?assertEqual([{undone, a}], received(Journal)).

on_rollback_runs_newest_first_when_its_process_is_killed_case() ->
    Self = self(),
    Owner = start(fun() -> rewind:check(), hooks(Self, a), hooks(Self, b), tell(Self, ready), expect(never) end),
    expect(ready),
    exit(Owner, kill),
    ?assertEqual([b, a], [expect(undone), expect(undone)]).

hook_that_raises_is_logged_and_the_rest_run_case() ->
    Journal = outsider(),
    Run = fun() ->
        hooks(Journal, a),
        [
            Add(fun() -> erlang:Class(broken_hook) end)
         || Add <- [fun rewind:on_commit/1, fun rewind:on_rollback/1], Class <- [error, exit, throw]
        ],
        hooks(Journal, b)
    end,
    rewind_test:logged(fun() ->
        undone(Run),
        rewind:transaction(Run),
        [until(fun() -> string:find(element(2, expect(logged)), "broken_hook") =/= nomatch end) || _ <- lists:seq(1, 6)]
    end),
    ?assertEqual([{undone, b}, {undone, a}, {committed, a}, {committed, b}], received(Journal)).

hook_whose_process_is_killed_does_not_stop_the_rest_case() ->
    Journal = outsider(),
    rewind:transaction(fun() ->
        rewind:on_commit(fun() -> spawn_link(erlang, exit, [crash]), expect(never) end),
        hooks(Journal, a)
    end),
    ?assertEqual([{committed, a}], received(Journal)).

hook_runs_outside_any_checkpoint_and_may_open_one_case() ->
    {Self, Server} = {self(), log_server:start()},
    Hook = fun() ->
        tell(Self, {active, rewind:active()}),
        rewind:transaction(fun() -> log_server:put(Server, from_hook) end)
    end,
    undone(fun() -> log_server:put(Server, undone), rewind:on_rollback(Hook) end),
    ?assertEqual({[], [from_hook]}, {expect(active), log_server:read(Server)}).

irreversible_sends_at_once_after_what_was_held_and_is_not_undone_case() ->
    {Outsider, Cell} = {outsider(), cell:start()},
    Table = ets:new(t, []),
    T = rewind:check(),
    Outsider ! held,
    Ask = fun() ->
        cell:put(Cell, stays),
        ets:insert(Table, {stays}),
        Outsider ! {'$received', self()},
        receive {'$received', Got} -> Got end
    end,
    ?assertEqual([held], rewind:irreversible(Ask)),
    ?assertThrow(out, rewind:irreversible(fun() -> throw(out) end)),
    cell:put(Cell, undone),
    ?assertEqual([irreversible, irreversible], actions(T)),
    rewind:rollback(T),
    ?assertEqual({[stays], [{stays}], none}, {cell:read(Cell), ets:tab2list(Table), next()}).
