-module(rewind_alias_tests).

-include("../support/rewind_test.hrl").

next() -> receive Message -> Message after 0 -> none end.

%% Returns once the cell has sent them.
send_through(Cell, Alias, Messages) ->
    cell:run(Cell, fun(Log) -> {[Alias ! Message || Message <- Messages], Log} end).

each_kind(Test) ->
    Cell = cell:start(),
    Test(Cell, fun() -> alias() end, many),
    Test(Cell, fun() -> alias([reply]) end, one),
    Test(Cell, fun() -> monitor(process, Cell, [{alias, explicit_unalias}]) end, many),
    Test(Cell, fun() -> monitor(process, Cell, [{alias, demonitor}]) end, many),
    Test(Cell, fun() -> monitor(process, Cell, [{alias, reply_demonitor}]) end, one).

message_to_an_alias_arrives_while_speculative_and_only_once_case() ->
    each_kind(fun(Cell, Make, Takes) ->
        Alias = Make(),
        Run = fun() -> send_through(Cell, Alias, [a, b]), [next(), next()] end,
        Expected = maps:get(Takes, #{many => [a, b], one => [a, none]}),
        ?assertThrow(Expected, rewind:transaction(fun() -> throw(Run()) end)),
        ?assertEqual(Expected, rewind:transaction(Run)),
        send_through(Cell, Alias, [c]),
        ?assertEqual([maps:get(Takes, #{many => c, one => none}), none], [next(), next()])
    end).

alias_that_was_made_speculatively_is_removed_by_the_rollback_case() ->
    each_kind(fun(Cell, Make, _) ->
        T = rewind:check(),
        Alias = Make(),
        rewind:rollback(T),
        send_through(Cell, Alias, [late]),
        ?assertEqual({none, false}, {next(), unalias(Alias)})
    end).

removed_alias_acts_as_removed_and_is_back_after_a_rollback_case() ->
    each_kind(fun(Cell, Make, _) ->
        Alias = Make(),
        Remove = fun() ->
            ?assertEqual([true, false], [unalias(Alias), unalias(Alias)]),
            send_through(Cell, Alias, [dropped]),
            ?assertEqual(none, next())
        end,
        T = rewind:check(),
        Remove(),
        rewind:rollback(T),
        ?assertThrow(back, rewind:transaction(fun() -> send_through(Cell, Alias, [back]), throw(next()) end)),
        rewind:transaction(fun() -> ?assert(unalias(Alias)) end),
        ?assertEqual(none, rewind:transaction(fun() -> send_through(Cell, Alias, [dropped]), next() end)),
        ?assertEqual({none, false}, {next(), unalias(Alias)})
    end).

message_that_came_before_the_alias_was_removed_can_still_be_received_case() ->
    Work = fun() ->
        {Pid, Alias} = spawn_opt(fun() -> receive To -> To ! {To, done} end end, [{monitor, [{alias, demonitor}]}]),
        Pid ! Alias,
        receive {'DOWN', Alias, _, _, normal} -> ok end,
        receive {Alias, Result} -> Result after 0 -> lost end
    end,
    ?assertEqual({done, none}, {rewind:transaction(Work), next()}).

server_is_taken_back_from_a_message_to_its_alias_case() ->
    Server = log_server:start(),
    Alias = log_server:run(Server, fun(_, Log) -> {reply, alias(), Log} end),
    T = rewind:check(),
    Alias ! hello,
    ?assertEqual([{info, hello}], log_server:read(Server)),
    rewind:rollback(T),
    ?assertEqual([], log_server:read(Server)).

message_to_an_uninstrumented_alias_is_held_case() ->
    Alias = plain:eval("alias().", []),
    T = rewind:check(),
    Alias ! held,
    ?assertMatch({none, #{held := 1}}, {next(), rewind:info(T)}),
    rewind:commit(T),
    expect(held).

notes_of_spent_aliases_and_monitors_do_not_pile_up_case() ->
    Cell = cell:start(),
    Churn = fun() ->
        [
            begin
                Alias = Make(),
                Alias ! spent,
                receive spent -> ok end
            end
         || _ <- lists:seq(1, 20000),
            Make <- [fun() -> alias([reply]) end, fun() -> monitor(process, Cell, [{alias, reply_demonitor}]) end]
        ],
        ok
    end,
    Churn(),
    ?assert(erts_debug:size(process_info(self(), dictionary)) < 200000).

owner_of_an_alias_is_forgotten_when_it_dies_case() ->
    Cell = cell:start(),
    Alias = cell:run(Cell, fun(Log) -> {alias(), Log} end),
    ?assertEqual(Cell, rewind_query:alias_owner(Alias)),
    exit(Cell, kill),
    until(fun() -> rewind_query:alias_owner(Alias) =:= none end).
