%% Code is reloaded, purged and deleted under live restore points.
-module(rewind_code_faults).

-include("rewind_faults.hrl").

%% Loads a version of a module that is on no path, so nothing can load it again.
load(Version) ->
    Source = [
        "-module(subject).",
        "-export([take/1, loop/1, transact/1]).",
        "take(Test) -> receive {item, Item} -> rewind_test:tell(Test, {took, {?V, Item}}) end, receive finish -> ?V "
        "end.",
        "loop(Items) -> receive {item, Item} -> subject:loop([Item | Items]); {read, From} -> From ! {read, {?V, "
        "Items}}, subject:loop(Items) end.",
        "transact(Then) -> fun() -> Then(?V) end."
    ],
    Forms = [parse(string:replace(Form, "?V", integer_to_list(Version), all)) || Form <- Source],
    {ok, subject, Beam} = compile:forms(Forms, [{parse_transform, rewind_transform}]),
    {module, subject} = code:load_binary(subject, "subject", Beam).

parse(Text) ->
    {ok, Tokens, _} = erl_scan:string(unicode:characters_to_list(Text)),
    {ok, Form} = erl_parse:parse_form(Tokens),
    Form.

%% Where the module is called from. It must never see an exception.
catching(Fun) ->
    Test = self(),
    spawn_monitor(fun() ->
        try Fun() of Value -> tell(Test, {returned, Value})
        catch Class:Reason -> tell(Test, {caught, {Class, Reason}})
        end
    end).

take() ->
    Test = self(),
    catching(fun() -> apply(subject(), take, [Test]) end).

subject() -> subject.

purged(replace) -> load(2), code:purge(subject);
purged(delete) -> true = code:delete(subject), code:purge(subject).

assert_killed({Pid, Monitor}) ->
    ?assertEqual(killed, receive {'DOWN', Monitor, _, Pid, Reason} -> Reason end),
    ?assertEqual([], [Caught || {caught, Caught} <- rewind_test:mailbox()]).

each_purge(Case) ->
    [outside(fun() -> code:purge(subject), load(1), code:purge(subject), Case(How) end) || How <- [replace, delete]].

restore_point_goes_on_in_old_code_case() ->
    load(1),
    {Pid, _} = take(),
    T = rewind:check(),
    Pid ! {item, undone},
    {1, undone} = expect(took),
    load(2),
    rewind:rollback(T),
    Pid ! {item, stands},
    ?assertEqual({1, stands}, expect(took)),
    Pid ! finish,
    ?assertEqual(1, expect(returned)).

purge_after_the_history_has_settled_is_harmless_case() ->
    load(1),
    Pid = spawn(subject(), loop, [[]]),
    Read = fun() -> Pid ! {read, self()}, receive {read, Answer} -> Answer end end,
    T = rewind:check(),
    Pid ! {item, first},
    {1, [first]} = Read(),
    load(2),
    Pid ! {item, second},
    {2, [second, first]} = Read(),
    code:purge(subject),
    rewind:commit(T),
    ?assertEqual({2, [second, first]}, Read()).

going_back_into_purged_code_kills_case() ->
    each_purge(fun(How) ->
        Test = self(),
        %% It has left the module by the time of the purge.
        {Pid, _} = Process = catching(fun() ->
            apply(subject(), take, [Test]),
            tell(Test, left),
            receive never -> ok end
        end),
        T = rewind:check(),
        Pid ! {item, undone},
        Pid ! finish,
        expect(left),
        purged(How),
        rewind:rollback(T),
        Pid ! {item, next},
        assert_killed(Process)
    end).

captured_frame_of_purged_code_kills_case() ->
    each_purge(fun(How) ->
        {Pid, _} = Process = take(),
        T = rewind:check(),
        Pid ! {item, first},
        expect(took),
        Second = rewind:check(),
        Pid ! finish,
        expect(returned),
        rewind:rollback(Second),
        blocked(Pid),
        rewind:commit(T),
        purged(How),
        Pid ! finish,
        assert_killed(Process)
    end).

rerun_of_a_purged_transaction_kills_case() ->
    each_purge(fun(How) ->
        Test = self(),
        Fun = apply(
            subject(),
            transact,
            [
                fun(_) ->
                    lists:foreach(fun(_) -> receive go -> tell(Test, joined) end end, [once]),
                    receive never -> ok end
                end
            ]
        ),
        {Pid, _} = Process = catching(fun() -> rewind:transaction(Fun) end),
        T = rewind:check(),
        Pid ! go,
        expect(joined),
        purged(How),
        rewind:rollback(T),
        assert_killed(Process)
    end).

stale_fun_of_the_users_own_is_still_an_error_case() ->
    load(1),
    Stale = apply(subject(), transact, [fun(Version) -> Version end]),
    purged(replace),
    ?assertError({badfun, _}, rewind:transaction(Stale)),
    T = rewind:check(),
    ?assertError({badfun, _}, (fun() -> rewind:commit(rewind:check()), Stale() end)()),
    rewind:commit(T).

gen_server_goes_back_across_a_purge_of_its_module_case() ->
    Server = log_server:start(),
    T = rewind:check(),
    log_server:put(Server, undone),
    blocked(Server),
    _ = [{{module, log_server}, _} = {code:load_file(log_server), code:purge(log_server)} || _ <- [once, twice]],
    rewind:rollback(T),
    ?assertEqual([], log_server:read(Server)).

reloading_rewind_keeps_open_checkpoints_case() ->
    {Server, Cell, Outsider} = {log_server:start(), cell:start(), outsider()},
    Kept = rewind:check(),
    log_server:put(Server, kept),
    cell:put(Cell, kept),
    Outsider ! kept,
    Undone = rewind:check(),
    log_server:put(Server, undone),
    cell:put(Cell, undone),
    Outsider ! undone,
    {ok, Modules} = application:get_key(rewind, modules),
    ?assertEqual([{rewind_nif, {error, on_load_failure}}], [
        {Module, Error}
     || Module <- Modules, {error, _} = Error <- [code:load_file(Module)]
    ]),
    _ = [code:soft_purge(Module) || Module <- Modules],
    rewind:rollback(Undone),
    rewind:commit(Kept),
    ?assertEqual([[kept], [kept], [kept]], [log_server:read(Server), cell:read(Cell), received(Outsider)]).

%% The handles of the first load are of no use after this, so its processes are not asked.
deleting_the_nif_module_leaves_the_node_usable_case() ->
    Test = self(),
    Owner = start(fun() ->
        rewind:check(),
        log_server:put(log_server:start(), item),
        tell(Test, open),
        expect(never)
    end),
    expect(open),
    true = code:delete(rewind_nif),
    code:purge(rewind_nif),
    exit(Owner, kill),
    outside(fun() ->
        Server = log_server:start(),
        ?assertThrow(undo, rewind:transaction(fun() -> log_server:put(Server, undone), throw(undo) end)),
        ?assertEqual([], log_server:read(Server))
    end).
