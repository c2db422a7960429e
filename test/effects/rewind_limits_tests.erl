-module(rewind_limits_tests).

-import(effects_test, [in/2, next/0, plain/3]).

-include("../support/rewind_test.hrl").

with_default(Key, Value, Fun) ->
    application:set_env(rewind, Key, Value),
    try Fun() after application:unset_env(rewind, Key) end.

blocked_owner_gets_the_timeout_from_its_call_case() ->
    Server = log_server:start(),
    Hang = fun() -> log_server:put(Server, undone), log_server:run(Server, fun(_, Log) -> {noreply, Log} end) end,
    ?assertError({rewind, {rolled_back, timeout}}, rewind:transaction(Hang, #{timeout => 20})),
    ?assertEqual({[], none}, {log_server:read(Server), next()}).

busy_owner_is_rolled_back_at_once_and_hears_of_it_at_its_next_step_case() ->
    {Self, Server, Done} = {self(), log_server:start(), tally()},
    Spin = fun Loop() -> counted(Done) > 0 orelse Loop() end,
    Owner = start(fun() ->
        T = rewind:check(#{timeout => 50}),
        Put = (catch log_server:put(Server, undone)),
        tell(Self, {open, T}),
        Spin(),
        {if Put =:= ok -> catch log_server:put(Server, next); true -> Put end, rewind:rollback(T)}
    end),
    T = expect(open),
    ?assertEqual([], plain:call(Server, read)),
    ?assertEqual(#{status => rolled_back, cause => timeout}, rewind:info(T)),
    count(Done),
    ?assertMatch({{'EXIT', {{rewind, {rolled_back, timeout}}, _}}, ok}, await(Owner)),
    ?assertEqual([], log_server:read(Server)).

effects_and_hooks_follow_a_checkpoint_that_has_timed_out_case() ->
    {Table, Undone} = {ets:new(t, []), tally()},
    Run = fun() ->
        rewind:on_rollback(fun() -> count(Undone) end),
        tell(self(), hooked),
        ets:insert(Table, {a}),
        timer:sleep(infinity)
    end,
    ?assertError({rewind, {rolled_back, timeout}}, rewind:transaction(Run, #{timeout => 30})),
    ?assertEqual({[], length(rewind_test:mailbox())}, {ets:tab2list(Table), counted(Undone)}).

owner_that_does_too_much_gets_max_events_case() ->
    {Table, Steps} = {ets:new(t, []), tally()},
    Fill = fun Loop() -> ets:insert(Table, {count(Steps)}), Loop() end,
    ?assertError({rewind, {rolled_back, max_events}}, rewind:transaction(Fill, #{max_events => 100})),
    ?assertMatch({[], N} when N >= 99 andalso N =< 102, {ets:tab2list(Table), counted(Steps)}).

defaults_come_from_the_application_environment_and_options_override_them_case() ->
    Outsider = outsider(),
    Send = fun() -> length([Outsider ! N || N <- lists:seq(1, 20)]) end,
    with_default(max_events, 10, fun() ->
        ?assertError({rewind, {rolled_back, max_events}}, rewind:transaction(Send)),
        ?assertEqual(20, rewind:transaction(Send, #{max_events => infinity}))
    end),
    with_default(timeout, 5, fun() ->
        ?assertError({rewind, {rolled_back, timeout}}, rewind:transaction(fun() -> timer:sleep(infinity) end)),
        ?assertEqual(ok, rewind:transaction(fun() -> timer:sleep(20) end, #{timeout => infinity}))
    end),
    with_default(timeout, soon, fun() -> ?assertError({rewind, {bad_option, timeout}}, rewind:check()) end).

%% The flood is 5,000,000 words, of which the 1,000 events that may be kept are some 290,000.
flood_behind_a_forgotten_checkpoint_is_bounded_and_served_exactly_once_case() ->
    Server = log_server:start(),
    %% The cap counts the collector's empty space too. That of an old generation depends on timing, so there is none.
    in(Server, fun() ->
        process_flag(fullsweep_after, 0),
        process_flag(max_heap_size, #{size => 2000000, error_logger => false})
    end),
    T = rewind:check(#{max_events => 1000}),
    log_server:put(Server, undone),
    Padding = lists:seq(1, count(tally()) + 124),
    Payload = {'$gen_cast', {run, fun(Log) -> put(served, get(served) + hd(Padding)), {noreply, Log} end}},
    Live = outside(fun() ->
        tell(Server, {'$gen_cast', {run, fun(Log) -> put(served, 0), {noreply, Log} end}}),
        [
            begin
                [tell(Server, Payload) || _ <- lists:seq(1, 200)],
                plain(sys, get_state, [Server]),
                garbage_collect(Server),
                proplists:get_value(recent_size, element(2, process_info(Server, garbage_collection_info)))
            end
         || _ <- lists:seq(1, 100)
        ]
    end),
    ?assertMatch(
        {Peak, Last} when Peak > 200000 andalso Peak < 320000 andalso Last < 1000, {lists:max(Live), lists:last(Live)}
    ),
    ?assertEqual(#{status => rolled_back, cause => max_events}, rewind:info(T)),
    ?assertError({rewind, {rolled_back, max_events}}, rewind:commit(T)),
    ?assertEqual({20000, []}, {in(Server, fun() -> get(served) end), log_server:read(Server)}).

%% Reductions count work whatever the load. Eight times the flood would be 64 times a quadratic cost.
work_of_recording_and_replaying_a_flood_is_linear_case() ->
    Work = fun(Start, Messages) ->
        {Pid, Message, Sync} = Start(),
        T = rewind:check(),
        Sync(),
        [tell(Pid, Message) || _ <- lists:seq(1, Messages)],
        until(fun() -> maps:get(events, rewind:stats()) > Messages end),
        rewind:rollback(T),
        Sync(),
        element(2, process_info(Pid, reductions))
    end,
    Server = fun() ->
        Pid = log_server:start(),
        {Pid, {'$gen_cast', {run, fun(Log) -> {noreply, Log} end}}, fun() -> log_server:read(Pid) end}
    end,
    Cell = fun() ->
        Pid = cell:start(),
        {Pid, {run, outside(fun erlang:self/0), none, fun(Log) -> {ok, Log} end}, fun() -> cell:read(Pid) end}
    end,
    [?assertMatch(Ratio when Ratio < 16, Work(Start, 8000) / Work(Start, 1000)) || Start <- [Server, Cell]].

owner_in_an_uninstrumented_receive_is_logged_as_stuck_with_the_cure_case() ->
    with_default(stuck_after, 0, fun() ->
        rewind_test:logged(fun() ->
            T = rewind:check(),
            Self = self(),
            Child = spawn(fun() -> Self ! held end),
            Text = until(fun() ->
                Logged = element(2, expect(logged)),
                lists:prefix("a checkpoint looks stuck", Logged) andalso Logged
            end),
            [
                ?assertNotEqual(nomatch, string:find(Text, Part))
             || Part <- [pid_to_list(Self), pid_to_list(Child), "rewind:recv/1"]
            ],
            rewind:rollback(T)
        end)
    end).
