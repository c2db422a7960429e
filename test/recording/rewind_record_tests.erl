%% The `record' option.
-module(rewind_record_tests).

-compile({parse_transform, rewind_transform}).
-compile([export_all, nowarn_export_all]).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_test, [tell/2, expect/1, start/1, await/1, until/1, blocked/1, outsider/0, tally/0, count/1]).
-import(recorded, [summary/1, events/1, events/2]).

all_test_() -> [{timeout, 600, fun recorded:build/0} | rewind_test:cases(?MODULE)].

%% Names the caller `me', and gives a file to record to.
prepare() ->
    register(me, self()),
    recorded:file().

named(Name, Pid) ->
    register(Name, Pid),
    blocked(Pid),
    Pid.

server(Module, State) ->
    {ok, Server} = gen_server:start({local, server}, Module, State, []),
    Server.

echo() ->
    receive {From, Message} -> From ! Message, echo() end.

ask(Echo, Message) ->
    Echo ! {me, Message},
    receive Message -> ok end.

a_commit_is_in_the_file_when_the_transaction_returns_case() ->
    {File, Echo} = {prepare(), named(echo, spawn(fun echo/0))},
    Line = ?LINE + 1,
    ?assertEqual(ok, rewind:transaction(fun() -> ask(Echo, hello) end, #{record => File, label => greet})),
    ?assert(filelib:is_regular(File)),
    ?assertEqual(["τ1 (greet): committed and settled"], summary(File)),
    ?assertEqual(
        ["check τ1 (greet)", "to echo: {me,hello}", "from echo: hello", "commit τ1", "τ1 settles"], events(File, "me")
    ),
    ?assertEqual(["from me: {me,hello} (forced checkpoint)", "to me: hello"], events(File, "echo")),
    [Check, Send, Receive | _] = recorded:sites(File, "me"),
    ?assertEqual(lists:concat([?MODULE, ":", ?FUNCTION_NAME, "/0, line ", Line]), Check),
    ?assertMatch({"rewind_record_tests:ask/2, line " ++ _, "rewind_record_tests:ask/2, line " ++ _}, {Send, Receive}),
    ?assertNotEqual(Send, Receive).

a_rollback_shows_what_is_undone_withdrawn_and_redelivered_case() ->
    {File, Test} = {prepare(), self()},
    Other = named(other, spawn(fun() ->
        receive go -> receive stable -> tell(Test, done) end end,
        timer:sleep(infinity)
    end)),
    Other ! stable,
    T = rewind:check(#{record => File}),
    Other ! go,
    expect(done),
    rewind:rollback(T),
    ?assertEqual(["x check τ1", "x to other: go", "rollback τ1", "undone; carries on"], events(File, "me")),
    ?assertEqual(
        [
            "x from me: go (forced checkpoint)",
            "x from a stable sender: stable",
            "back before go",
            "back in the mailbox: stable"
        ],
        events(File, "other")
    ).

every_retry_is_in_the_one_file_with_its_reason_case() ->
    {File, Runs} = {prepare(), tally()},
    Fun = fun() -> case count(Runs) of 1 -> error(first); 2 -> throw({second, "try"}); 3 -> ok end end,
    ok = rewind:transaction(Fun, #{record => File, retries => 5}),
    ?assertEqual(
        [
            "τ1, attempt 1: rolled back by its owner (error:first)",
            "τ2, attempt 2: rolled back by its owner (throw:{second,\"try\"})",
            "τ3, attempt 3: committed and settled"
        ],
        summary(File)
    ).

%% Another transaction that has put something in the cell, and does as it is told.
rival(Cell) ->
    Test = self(),
    Fun = fun() -> cell:put(Cell, rivals), tell(Test, holding), expect(fail) andalso error(declined) end,
    Rival = start(fun() ->
        register(rival, self()),
        catch rewind:transaction(Fun, #{label => other}),
        expect(never)
    end),
    expect(holding),
    Rival.

%% Tells the rival once the caller has closed its checkpoint.
once_closed(Rival, Message) ->
    Checkpoint = lists:last(rewind:active()),
    start(fun() -> until(fun() -> maps:get(status, rewind:info(Checkpoint)) =/= open end), tell(Rival, Message) end).

a_rerun_names_the_checkpoint_that_caused_it_case() ->
    {File, Cell} = {prepare(), named(cell, cell:start())},
    Rival = rival(Cell),
    %% Under an uninstrumented frame there is no restore point to resume at.
    Fun = fun() -> [Seen] = lists:map(fun cell:read/1, [Cell]), once_closed(Rival, {fail, true}), Seen end,
    ?assertEqual([], outermost(Fun, File)),
    ?assertEqual(
        [
            "τ1, attempt 1: undone because τ2 (other) of rival was rolled back by its owner (error:declined)",
            "τ3, attempt 2: committed and settled"
        ],
        summary(File)
    ).

an_attempt_that_is_resumed_names_the_checkpoint_that_caused_it_case() ->
    {File, Cell} = {prepare(), named(cell, cell:start())},
    Rival = rival(Cell),
    ?assertEqual([], outermost(fun() -> Seen = cell:read(Cell), once_closed(Rival, {fail, true}), Seen end, File)),
    ?assertEqual(
        [
            "τ1: partly undone because τ2 (other) of rival was rolled back by its owner (error:declined); then "
            "committed and settled"
        ],
        summary(File)
    ).

%% From uninstrumented code, where a transaction's outcome is final when it returns.
outermost(Fun, File) ->
    plain:eval("rewind:transaction(Fun, #{record => File}).", [{'File', File}, {'Fun', Fun}]).

a_delayed_commit_is_recorded_until_it_settles_case() ->
    {File, Cell} = {prepare(), named(cell, cell:start())},
    Rival = rival(Cell),
    ?assertEqual(
        [rivals], outermost(fun() -> Seen = cell:read(Cell), once_closed(Rival, {fail, false}), Seen end, File)
    ),
    ?assertEqual(["commit τ1, delayed by {τ2}", "τ1 settles"], lists:nthtail(3, events(File, "me"))),
    ?assertEqual(["commit τ2", "τ2 settles"], lists:nthtail(3, events(File, "rival"))).

a_failure_that_rested_on_undone_state_shows_why_it_was_run_again_case() ->
    {File, Cell} = {prepare(), named(cell, cell:start())},
    Rival = rival(Cell),
    ?assertEqual([], outermost(fun() -> Seen = cell:read(Cell), once_closed(Rival, {fail, true}), [] = Seen end, File)),
    ?assertEqual(
        "τ1, attempt 1: rolled back by its owner (error:{badmatch,[rivals]}); run again because τ2 (other) of rival "
        "was "
        "rolled back by its owner (error:declined)",
        hd(summary(File))
    ).

an_unrelated_checkpoint_stays_out_case() ->
    {File, Echo} = {prepare(), named(echo, spawn(fun echo/0))},
    Rival = rival(cell:start()),
    ok = rewind:transaction(fun() -> ask(Echo, hello) end, #{record => File}),
    ?assertEqual(7, length(events(File))),
    exit(Rival, kill).

a_killed_owners_file_is_written_without_it_case() ->
    {File, Test} = {prepare(), self()},
    Owner = spawn(fun() -> rewind:check(#{record => File}), tell(Test, open), timer:sleep(infinity) end),
    expect(open),
    exit(Owner, kill),
    until(fun() -> filelib:is_regular(File) end),
    ?assertEqual(["x check τ1", "rollback τ1: lost", "lost"], events(File)).

a_timeout_is_recorded_however_early_it_comes_case() ->
    File = prepare(),
    ?assertError(
        {rewind, {rolled_back, timeout}},
        rewind:transaction(fun() -> timer:sleep(infinity) end, #{record => File, timeout => 0})
    ),
    ?assertMatch(["τ1: rolled back at its timeout" ++ _], summary(File)).

held_messages_are_released_let_through_or_withdrawn_case() ->
    {File, Outsider} = {prepare(), named(outsider, outsider())},
    ok = rewind:transaction(fun() -> Outsider ! kept, ok end, #{record => File}),
    ?assertEqual(["check τ1", "to outsider: kept (held)", "commit τ1", "τ1 settles", "released: kept"], events(File)),
    T = rewind:check(#{record => File}),
    Outsider ! early,
    rewind:irreversible(fun() -> Outsider ! now end),
    Alias = make_ref(),
    Alias ! dropped,
    rewind:rollback(T),
    ?assertEqual(
        [
            "x to outsider: early (held)",
            "irreversible action",
            "released: early",
            "x to " ++ ref_to_list(Alias) ++ ": dropped (held)"
        ],
        lists:sublist(events(File), 2, 4)
    ).

an_undone_spawn_and_an_end_are_recorded_case() ->
    File = prepare(),
    T = rewind:check(#{record => File}),
    {Child, Monitor} = spawn_monitor(fun() -> exit(finished) end),
    receive {'DOWN', Monitor, _, _, _} -> ok end,
    rewind:rollback(T),
    ?assertEqual(["x ends: finished", "undone; never spawned"], events(File, pid_to_list(Child))),
    ?assertEqual(
        [], ["x spawn " ++ pid_to_list(Child), "x sees " ++ pid_to_list(Child) ++ " end"] -- events(File, "me")
    ).

a_stable_message_that_is_received_again_is_the_same_message_case() ->
    {File, Runs} = {prepare(), tally()},
    self() ! once,
    ok = rewind:transaction(fun() -> receive once -> 2 = count(Runs), ok end end, #{record => File, retries => 1}),
    {ok, Bytes} = file:read_file(File),
    ?assertEqual({1, 3}, {length(binary:matches(Bytes, <<"once">>)), length([
        E
     || E <- events(File), lists:suffix("once", E)
    ])}).

a_call_through_uninstrumented_code_has_its_reply_case() ->
    {File, Server} = {prepare(), server(old_vault, "abc")},
    ok = rewind:transaction(fun() -> plain:call(Server, double) end, #{record => File}),
    ?assertEqual(["to server: call double", "from server: reply ok"], lists:sublist(events(File, "me"), 2, 2)).

secrets(File) ->
    {ok, Bytes} = file:read_file(File),
    binary:matches(Bytes, <<"hunter">>).

format_status_hides_states_and_requests_case() ->
    {File, Server} = {prepare(), server(vault, "hunter1")},
    T = rewind:check(#{record => File}),
    ok = gen_server:call(Server, {set, "hunter2"}),
    sys:suspend(Server),
    gen_server:cast(Server, {set, "hunter3"}),
    rewind:rollback(T),
    ?assertEqual([], secrets(File)),
    ?assertEqual(["x to server: call {set,hidden}", "x to server: cast {set,…}"], [
        E
     || "x to " ++ _ = E <- events(File, "me")
    ]),
    ?assertEqual("back before call {set,hidden}, state {secret,hidden}", lists:last(events(File, "server"))).

a_gen_statem_shows_its_state_and_data_through_format_status_case() ->
    {File, {ok, Safe}} = {prepare(), gen_statem:start(safe, "hunter", [])},
    ok = rewind:transaction(fun() -> gen_statem:call(Safe, {open, "hunter"}) end, #{record => File}),
    ?assertEqual([], secrets(File)),
    ?assertEqual(
        ["from me: call {open,hidden} (forced checkpoint)", "state {open,hidden}", "to me: reply ok"],
        events(File, "safe")
    ),
    ?assertEqual(["safe:locked/3"], lists:usort(recorded:sites(File, "safe"))).

a_crash_shows_no_arguments_case() ->
    {File, Server} = {prepare(), server(vault, "hunter1")},
    ?assertExit(_, rewind:transaction(fun() -> gen_server:call(Server, unknown) end, #{record => File})),
    ?assertEqual({[], ["τ1: rolled back by its owner (exit:function_clause)"]}, {secrets(File), summary(File)}).

a_format_status_that_fails_hides_everything_case() ->
    {File, Server} = {prepare(), server(vault, "unprintable hunter")},
    ok = rewind:transaction(fun() -> gen_server:call(Server, {set, "unprintable hunter2"}) end, #{record => File}),
    ?assertEqual([], secrets(File)),
    ?assert(lists:member("state '(format_status failed)'", events(File, "server"))).

the_older_format_status_hides_the_state_case() ->
    {File, Server} = {prepare(), server(old_vault, "hunter")},
    ok = rewind:transaction(fun() -> gen_server:call(Server, double) end, #{record => File}),
    ?assertEqual([], secrets(File)),
    ?assert(lists:member("state {length,12}", events(File, "server"))).

shown(Terms) ->
    {File, Outsider} = {prepare(), named(o, outsider())},
    T = rewind:check(#{record => File}),
    _ = [Outsider ! Term || Term <- Terms],
    rewind:rollback(T),
    {
        [lists:sublist(Text, length(Text) - length(" (held)")) || "x to o: " ++ Text <- events(File)],
        filelib:file_size(File)
    }.

small_terms_are_shown_as_erlang_prints_them_case() ->
    Terms = [
        [], {}, <<>>, 'two words', -1.5, 1 bsl 70, "a\"b\n", [1, 2 | x], <<"text">>, <<0, 255>>, #{k => [self()]},
        make_ref()
    ],
    ?assertEqual([lists:flatten(io_lib:format("~0p", [Term])) || Term <- Terms], element(1, shown(Terms))).

large_terms_are_cut_short_case() ->
    Long = lists:seq(1, 100000),
    Deep = lists:foldl(fun(_, Inner) -> {Inner} end, x, Long),
    Terms = [
        Long,
        list_to_tuple(Long),
        maps:from_keys(Long, x),
        binary:copy(<<"ü"/utf8>>, 1 bsl 20),
        Deep,
        1 bsl 1000000,
        <<0:8000001>>
    ],
    {Texts, Size} = shown(Terms),
    ?assertMatch(
        ["[1,2,3" ++ _, "{1,2,3" ++ _, "#{" ++ _, "<<\"üü" ++ _, "{{{{{{{{{{{{…}}}}}}}}}}}}", "#Bignum", "#Bitstring"],
        Texts
    ),
    ?assert(Size < 2000).

a_long_history_is_cut_short_and_still_has_its_outcome_case() ->
    {File, Outsider} = {prepare(), outsider()},
    T = rewind:check(#{record => File}),
    _ = [Outsider ! N || N <- lists:seq(1, 50100)],
    rewind:rollback(T),
    ?assertEqual(
        ["τ1: rolled back by its owner", "Incomplete: the recorder's limits left out 101 events."], summary(File)
    ).

a_path_that_cannot_be_written_is_logged_and_changes_no_outcome_case() ->
    {File, Cell} = {filename:join(prepare(), "missing"), cell:start()},
    rewind_test:logged(fun() ->
        ?assertEqual(ok, rewind:transaction(fun() -> cell:put(Cell, kept) end, #{record => File})),
        {error, Text, _} = expect(logged),
        ?assertMatch([_, ": No such file" ++ _], string:split(Text, File)),
        ?assertError(
            own,
            rewind:transaction(
                fun() -> cell:put(Cell, lost), error(own) end, #{record => filename:dirname(filename:dirname(File))}
            )
        ),
        ?assertMatch({error, _, _}, expect(logged))
    end),
    ?assertEqual([kept], cell:read(Cell)).

a_file_name_is_a_string_or_a_binary_case() ->
    [
        ?assertError({rewind, {bad_option, record}}, rewind:check(#{record => Bad}))
     || Bad <- [true, 1, "", <<>>, [1.5], "a\0b", [-1]]
    ],
    File = list_to_binary(prepare()),
    rewind:commit(rewind:check(#{record => File})),
    ?assertEqual(["check τ1", "commit τ1", "τ1 settles"], events(File)).

nested_recordings_each_get_their_file_case() ->
    {Outer, Inner} = {prepare(), recorded:file()},
    T = rewind:check(#{record => Outer}),
    ok = rewind:transaction(fun() -> ok end, #{record => Inner}),
    ?assertNot(filelib:is_file(Inner)),
    rewind:rollback(T),
    ?assertEqual(["τ1: rolled back by its owner"], summary(Outer)),
    ?assertEqual(["τ2: undone because τ1 of me was rolled back by its owner"], summary(Inner)).

the_later_of_two_recordings_to_one_file_is_kept_case() ->
    File = prepare(),
    Earlier = rewind:check(#{record => File, label => earlier}),
    rewind:rollback(rewind:check(#{record => File, label => later})),
    rewind:commit(Earlier),
    ?assertEqual(["τ2 (later): rolled back by its owner"], summary(File)).

recording_stops_with_its_checkpoint_case() ->
    {File, Echo} = {prepare(), named(echo, spawn(fun echo/0))},
    ok = rewind:transaction(fun() -> ask(Echo, recorded) end, #{record => File}),
    ok = file:delete(File),
    ok = rewind:transaction(fun() -> ask(Echo, unrecorded) end),
    ?assertNot(filelib:is_file(File)),
    ?assertEqual([], [
        Pid
     || Pid <- [self(), Echo], lists:keymember('$rewind_recorded', 1, element(2, process_info(Pid, dictionary)))
    ]).

contended_transactions_each_leave_a_file_that_ends_in_their_commit_case() ->
    Cells = [cell:start(), cell:start()],
    Client = fun(N) ->
        {File, Runs} = {recorded:file(), tally()},
        Order = if N rem 2 =:= 0 -> Cells; true -> lists:reverse(Cells) end,
        Fun = fun() -> [cell:put(Cell, N) || Cell <- Order], count(Runs) > N rem 3 orelse error(again) end,
        true = rewind:transaction(Fun, #{record => File, retries => 2}),
        {File, Runs}
    end,
    Results = [await(Pid) || Pid <- [start(fun() -> Client(N) end) || N <- lists:seq(1, 12)]],
    rewind_test:at_rest(),
    [
        until(fun() ->
            filelib:is_file(File) andalso
                lists:suffix("committed and settled", lists:last([L || "τ" ++ _ = L <- summary(File)]))
        end)
     || {File, _} <- Results
    ],
    ?assertEqual([lists:seq(1, 12), lists:seq(1, 12)], [lists:sort(cell:read(Cell)) || Cell <- Cells]).
