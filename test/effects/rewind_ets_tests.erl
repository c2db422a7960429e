-module(rewind_ets_tests).

-import(effects_test, [undone/1, in/2, actions/1, plain/3]).

-include("../support/rewind_test.hrl").

outcome(Fun) -> try {ok, Fun()} catch Class:Reason -> {Class, Reason} end.

%% The order of the objects under one key counts.
contents(Table) -> lists:keysort(2, plain(ets, tab2list, [Table])).

random_write() ->
    Key = lists:nth(rand:uniform(7), [1, 1.0, 2, 3, '_', '$1', {a, b}]),
    Object = {tag, Key, rand:uniform(3)},
    Writes = [
        fun(T) -> ets:insert(T, Object) end,
        fun(T) -> ets:insert(T, [Object, {tag, 4, 0}, Object]) end,
        fun(T) -> ets:insert(T, [Object, {short}]) end,
        fun(T) -> ets:insert(T, [Object | plain(erlang, hd, [[improper]])]) end,
        fun(T) -> ets:insert_new(T, [Object, {tag, 5, 0}]) end,
        fun(T) -> ets:delete(T, Key) end,
        fun(T) -> ets:take(T, Key) end,
        fun(T) -> ets:delete_object(T, Object) end,
        fun(T) -> ets:update_counter(T, Key, 1) end,
        fun(T) -> ets:update_counter(T, Key, {3, 1}, {tag, other, 0}) end,
        fun(T) -> ets:update_element(T, Key, {3, 9}) end,
        fun(T) -> ets:match_delete(T, {'_', '_', element(3, Object)}) end,
        fun(T) -> ets:select_delete(T, [{{'_', '_', '$1'}, [], [{'>', '$1', 2}]}]) end,
        fun(T) -> ets:select_delete(T, [bad]) end,
        fun(T) -> ets:select_replace(T, [{{tag, '$1', '$2'}, [{'<', '$2', 3}], [{{tag, '$1', {'+', '$2', 1}}}]}]) end,
        fun(T) -> Key =:= 2 andalso ets:delete_all_objects(T) end,
        fun(T) -> Key =:= 3 andalso ets:init_table(T, fun(read) -> {[Object], fun(_) -> end_of_input end} end) end
    ],
    lists:nth(rand:uniform(length(Writes)), Writes).

%% A table that is written while stable is the oracle for each write's result.
every_write_is_undone_or_kept_in_every_type_of_table_case() ->
    rand:seed(exsss, 5),
    [
        begin
            [Table, Twin] = [ets:new(t, [Type, {keypos, 2}, Access]) || Access <- [protected, private]],
            [
                begin
                    Before = contents(Table),
                    Writes = [random_write() || _ <- lists:seq(1, 6)],
                    Run = fun(T) -> [outcome(fun() -> Write(T) end) || Write <- Writes] end,
                    Undone = undone(fun() -> Run(Table) end),
                    ?assertEqual(Before, contents(Table)),
                    ?assertEqual(Run(Twin), Undone),
                    ?assertEqual(Undone, rewind:transaction(fun() -> Run(Table) end)),
                    ?assertEqual(contents(Twin), contents(Table))
                end
             || _ <- lists:seq(1, 100)
            ]
        end
     || Type <- [set, ordered_set, bag, duplicate_bag]
    ].

servers_table_is_restored_when_rollback_returns_and_a_bystanders_write_is_redone_case() ->
    Server = log_server:start(),
    Table = in(Server, fun() -> T = ets:new(t, []), ets:insert(T, {n, 0}), T end),
    Add = fun(N) -> in(Server, fun() -> ets:update_counter(Table, n, N) end) end,
    undone(fun() -> Add(1) end),
    ?assertEqual([{n, 0}], ets:lookup(Table, n)),
    T = rewind:check(),
    Add(1),
    tell(Server, {'$gen_cast', {run, fun(Log) -> ets:update_counter(Table, n, 10), {noreply, Log} end}}),
    until(fun() -> ets:lookup(Table, n) =:= [{n, 11}] end),
    rewind:rollback(T),
    ?assertEqual(10, Add(0)).

cost_of_a_write_does_not_follow_the_size_of_the_table_case() ->
    Cost = fun(Size) ->
        Table = ets:new(t, []),
        ets:insert(Table, [{N, N} || N <- lists:seq(1, Size)]),
        T = rewind:check(),
        ets:insert(Table, {1, new}),
        ets:match_delete(Table, {2, '_'}),
        Kept = erts_debug:flat_size(plain(erlang, get, [])),
        rewind:rollback(T),
        Kept
    end,
    ?assert(Cost(50000) =< Cost(10) + 50).

created_table_is_deleted_case() ->
    Tables = undone(fun() -> [ets:new(effects_made, [named_table]), ets:new(t, [public])] end),
    ?assertEqual([undefined, undefined], [ets:info(Table) || Table <- Tables]).

deleted_table_acts_as_deleted_and_comes_back_under_its_identifier_case() ->
    ets:new(effects_named, [named_table]),
    ets:insert(effects_named, {old}),
    Id = ets:whereis(effects_named),
    Replace = fun() ->
        ets:delete(effects_named),
        ?assertEqual(
            {undefined, undefined, undefined}, {ets:info(Id), ets:info(effects_named), ets:whereis(effects_named)}
        ),
        Uses = [
            fun() -> ets:lookup(Id, old) end,
            fun() -> ets:insert(Id, {x}) end,
            fun() -> ets:delete(Id) end,
            fun() -> ets:foldl(fun max/2, 0, Id) end
        ],
        [?assertError(badarg, Use()) || Use <- Uses],
        ?assertEqual([], [Table || Table <- ets:all(), plain(ets, info, [Table, id]) =:= Id]),
        ets:insert(ets:new(effects_named, [named_table]), {new})
    end,
    undone(Replace),
    ?assertEqual({Id, [{old}]}, {ets:whereis(effects_named), ets:tab2list(Id)}),
    rewind:transaction(Replace),
    ?assertEqual({undefined, [{new}]}, {plain(ets, info, [Id]), ets:tab2list(effects_named)}).

many_named_tables_can_be_deleted_at_once_case() ->
    Names = [ets:new(list_to_atom("effects_" ++ integer_to_list(N)), [named_table]) || N <- lists:seq(1, 100)],
    undone(fun() -> [ets:delete(Name) || Name <- Names] end),
    ?assertEqual(Names, [ets:info(Name, name) || Name <- Names]).

idle_server_really_deletes_its_table_once_that_is_stable_case() ->
    Server = log_server:start(),
    Table = in(Server, fun() -> ets:new(t, []) end),
    rewind:transaction(fun() -> in(Server, fun() -> ets:delete(Table) end) end),
    until(fun() -> ets:info(Table) =:= undefined end).

name_and_heir_are_restored_case() ->
    ets:new(effects_before, [named_table]),
    Heir = outsider(),
    undone(fun() ->
        ets:setopts(ets:rename(effects_before, effects_after), {heir, Heir, data}),
        ets:insert(effects_after, {x})
    end),
    ?assertEqual(
        {undefined, none, []}, {ets:info(effects_after), ets:info(effects_before, heir), ets:tab2list(effects_before)}
    ).

name_comes_back_from_another_process_that_took_it_case() ->
    Server = log_server:start(),
    Id = ets:whereis(ets:new(effects_passed, [named_table])),
    [
        begin
            undone(fun() ->
                ets:delete(effects_passed),
                in(Server, fun() -> ets:new(effects_passed, [named_table]) end)
            end),
            ?assertEqual(Id, ets:whereis(effects_passed))
        end
     || _ <- lists:seq(1, 20)
    ].

public_write_and_giving_away_are_reported_and_stay_case() ->
    [Public, Own] = [ets:new(t, [Access]) || Access <- [public, protected]],
    Heir = outsider(),
    T = rewind:check(),
    ets:insert(Public, {x}),
    ets:give_away(Own, Heir, gift),
    ?assertError(badarg, ets:insert(Own, {x})),
    ?assertEqual([{ets, insert, 2}, {ets, give_away, 3}], actions(T)),
    rewind:rollback(T),
    ?assertEqual({[{x}], Heir}, {ets:tab2list(Public), ets:info(Own, owner)}).
