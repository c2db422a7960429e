%% The functions and options that came after OTP 25.
-module(rewind_otp_functions_tests).

-import(effects_test, [actions/1, undone/1, next/0]).

-include("../support/rewind_test.hrl").

-if(?OTP_RELEASE < 28).

what_the_release_lacks_fails_as_it_always_does_case() ->
    ?assertError(badarg, rewind:transaction(fun() -> erlang:send(self(), a, [priority]) end)),
    M = rewind_pt_fixture:load(instrumented, "l() -> erlang:link(self(), []). h() -> erlang:hibernate()."),
    [?assertError(undef, Fun()) || Fun <- [fun M:l/0, fun M:h/0]],
    [?assertError(undef, rewind:transaction(Fun)) || Fun <- [fun M:l/0, fun M:h/0]].

-endif.

-if(?OTP_RELEASE >= 26).

failed_start_is_undone_with_what_it_saw_case() ->
    {Test, Cell} = {self(), cell:start()},
    T = rewind:check(),
    cell:put(Cell, undone),
    Init = fun() ->
        Log = cell:read(Cell),
        tell(Test, {child, self()}),
        Log =:= [] orelse proc_lib:init_fail({error, Log}, {exit, normal}),
        proc_lib:init_ack({ok, Log})
    end,
    Parent = start(fun() -> proc_lib:start(erlang, apply, [Init, []]) end),
    blocked(expect(child)),
    rewind:rollback(T),
    ?assertEqual({ok, []}, await(Parent)).

failed_start_returns_in_a_transaction_case() ->
    Init = fun() -> proc_lib:init_fail({error, no}, {exit, normal}) end,
    ?assertEqual({error, no}, rewind:transaction(fun() -> proc_lib:start_link(erlang, apply, [Init, []]) end)).

-endif.

-if(?OTP_RELEASE >= 28).

priority_alias_keeps_its_mode_case() ->
    [
        ?assertEqual({Options, Expected}, {Options, undone(fun() ->
            Alias = alias(Options),
            Alias ! first,
            First = next(),
            Alias ! second,
            [First, next()]
        end)})
     || {Options, Expected} <- [
            {[priority], [first, second]},
            {[reply, priority], [first, none]},
            {[priority, reply], [first, none]}
        ]
    ].

priority_message_overtakes_and_is_reported_case() ->
    Alias = alias([priority]),
    self() ! ordinary,
    Send = fun() -> erlang:send(Alias, urgent, [priority]) end,
    ?assertError({rewind, {irreversible, {erlang, send, 3}}}, rewind:transaction(Send, #{irreversible => error})),
    T = rewind:check(),
    ok = Send(),
    ?assertEqual([{erlang, send, 3}], actions(T)),
    ?assertEqual([urgent, ordinary, none], [next(), next(), next()]),
    rewind:commit(T).

priority_means_nothing_without_an_alias_case() ->
    Outsider = outsider(),
    ok = undone(fun() -> erlang:send(Outsider, undone, [priority]) end),
    ?assertEqual([], received(Outsider)).

link_with_options_is_undone_case() ->
    Other = outsider(),
    undone(fun() -> link(Other, [priority]) end),
    ?assertEqual({links, []}, process_info(Other, links)).

link_gets_its_priority_back_case() ->
    process_flag(trap_exit, true),
    Linked = fun(Options) -> Pid = outsider(), link(Pid, Options), Pid end,
    [
        begin
            Other = Make(),
            undone(fun() -> Change(Other) end),
            self() ! ordinary,
            exit(Other, kill),
            until(fun() -> length(rewind_mailbox:inspect(messages)) =:= 2 end),
            ?assertEqual(Overtakes, lists:last([next(), next()]) =:= ordinary)
        end
     || {Make, Change, Overtakes} <- [
            {fun() -> Linked([priority]) end, fun unlink/1, true},
            {fun() -> Linked([priority]) end, fun link/1, true},
            {fun() -> spawn_opt(timer, sleep, [infinity], [{link, [priority]}]) end, fun unlink/1, true},
            {fun() -> Linked([]) end, fun(Other) -> link(Other, [priority]) end, false}
        ]
    ].

priority_monitor_sees_a_speculative_end_and_is_undone_case() ->
    Server = log_server:start(),
    T = rewind:check(),
    Monitor = monitor(process, Server, [priority, {tag, gone}]),
    gen_server:stop(Server),
    receive {gone, Monitor, process, Server, normal} -> ok end,
    ?assertEqual([], actions(T)),
    rewind:rollback(T),
    ?assertEqual({[], {monitors, []}}, {log_server:read(Server), process_info(self(), monitors)}).

exit_signals_are_reported_case() ->
    [
        begin
            Victim = outsider(),
            T = rewind:check(),
            Exit(Victim),
            ?assertEqual({[Action], false}, {actions(T), is_process_alive(Victim)}),
            rewind:rollback(T)
        end
     || {Action, Exit} <- exits()
    ].

exit_signals_do_not_reach_a_process_that_has_ended_case() ->
    Server = log_server:start(),
    Alias = effects_test:in(Server, fun() -> alias() end),
    undone(fun() -> gen_server:stop(Server), [Exit(To) || {_, Exit} <- exits(), To <- [Server, Alias]] end),
    ?assertEqual([], log_server:read(Server)).

exits() ->
    [
        {{erlang, exit, 3}, fun(To) -> erlang:exit(To, kill, [priority]) end},
        {{erlang, exit_signal, 2}, fun(To) -> erlang:exit_signal(To, kill) end}
        | later_exits()
    ].

iteration_skips_a_process_that_has_ended_case() ->
    Server = log_server:start(),
    Finds = fun() -> lists:member(Server, iterate(erlang:processes_next(erlang:processes_iterator()))) end,
    ?assertNot(undone(fun() -> gen_server:stop(Server), Finds() end)),
    ?assert(Finds()).

iterate(none) -> [];
iterate({Pid, Iterator}) -> [Pid | iterate(erlang:processes_next(Iterator))].

heir_without_data_gets_the_table_and_no_message_case() ->
    Heir = self(),
    [
        begin
            Owner = runner:start(),
            Table = runner:run(Owner, fun() ->
                Made = ets:new(heirloom, [private, {heir, Heir, stale} | Options]),
                ets:setopts(Made, {heir, Heir}),
                Made
            end),
            Inherit = fun() -> gen_server:stop(Owner), {ets:update_counter(Table, uses, 1, {uses, 0}), next()} end,
            ?assertEqual({1, none}, undone(Inherit)),
            ?assertEqual([], runner:run(Owner, fun() -> ets:tab2list(Table) end)),
            Last(Owner, Inherit),
            dead(Owner),
            ?assertEqual({Heir, none}, {ets:info(Table, owner), next()}),
            ets:delete(Table)
        end
     || Options <- [[], [named_table]],
        Last <- [
            fun(_, Inherit) -> ?assertEqual({1, none}, rewind:transaction(Inherit)) end,
            fun(Owner, _) -> gen_server:stop(Owner) end
        ]
    ].

sleeper(Test, Around) ->
    Sleep = fun() -> ok = erlang:hibernate(), tell(Test, {woke, next()}) end,
    Pid = spawn(fun() -> Around(Sleep), receive never -> ok end end),
    asleep(Pid),
    Pid.

asleep(Pid) -> until(fun() -> rewind_test:is_hibernating(Pid) end).

hibernation_ends_at_a_speculative_message_and_comes_back_with_its_rollback_case() ->
    Sleeper = sleeper(self(), fun(Sleep) -> Sleep() end),
    undone(fun() -> Sleeper ! undone, ?assertEqual(undone, expect(woke)) end),
    asleep(Sleeper),
    Sleeper ! stands,
    ?assertEqual(stands, expect(woke)).

idle_hibernation_ends_at_a_message_case() ->
    Sleeper = sleeper(self(), fun(Sleep) -> Sleep() end),
    Sleeper ! hello,
    ?assertEqual(hello, expect(woke)),
    ?assertEqual([], rewind_test:mailbox(Sleeper)).

hibernation_that_cannot_be_resumed_waits_for_a_stable_message_case() ->
    Sleeper = sleeper(self(), fun(Sleep) -> lists:foreach(fun(_) -> Sleep() end, [once]) end),
    undone(fun() -> Sleeper ! undone, asleep(Sleeper) end),
    rewind:transaction(fun() -> Sleeper ! stands, asleep(Sleeper) end),
    ?assertEqual(stands, expect(woke)).

-endif.

-if(?OTP_RELEASE >= 29).

later_exits() -> [{{erlang, exit_signal, 3}, fun(To) -> erlang:exit_signal(To, kill, [priority]) end}].

native_record(Value) -> records:create(?MODULE, box, [{value, Value}], #{is_exported => false}).

native_record_is_weighed_by_its_fields_case() ->
    Shared = lists:foldl(fun(_, Term) -> {Term, Term} end, leaf, lists:seq(1, 40)),
    ?assertEqual([false, true], [rewind_tickets:is_large({native_record(Value)}) || Value <- [small, Shared]]).

native_record_is_sent_undone_and_recorded_case() ->
    {Cell, File, Box} = {cell:start(), recorded:file(), native_record([1, <<"two">>])},
    ok = filelib:ensure_dir(File),
    undone(fun() -> cell:put(Cell, native_record(undone)) end),
    rewind:transaction(fun() -> cell:put(Cell, stands), cell:add(Cell, Box) end, #{record => File, label => Box}),
    ?assertEqual([stands, Box], cell:read(Cell)),
    {ok, Recording} = file:read_file(File),
    ?assertMatch({_, _}, binary:match(Recording, <<"{add,#Record}">>)).

answer_in_a_native_record_to_an_undone_request_is_dropped_case() ->
    undone(fun() -> tell(self(), native_record(make_ref())), ?assertNotEqual(none, next()) end),
    ?assertEqual(none, next()).

stop_of_a_supervisor_is_reported_case() ->
    Supervisor = plain:supervise({log_server, start_link, []}),
    T = rewind:check(),
    ok = supervisor:stop(Supervisor),
    ?assertEqual([{stop, Supervisor}], actions(T)),
    rewind:commit(T).

-elif(?OTP_RELEASE >= 28).

later_exits() -> [].

-endif.
