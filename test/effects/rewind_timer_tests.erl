-module(rewind_timer_tests).

-import(effects_test, [undone/1, in/2, next/0, actions/1, plain/3]).

-include("../support/rewind_test.hrl").

-define(HOUR, 3600000).

%% Returns once every timer of up to this length that the process has set has been dealt with.
outlast(Time) ->
    rewind:transaction(fun() -> erlang:send_after(Time + 5, self(), outlasted), receive outlasted -> ok end end).

%% A timer's cancel may come too late on a loaded machine. Then the run shows nothing, and is repeated.
in_time(Run) -> in_time(Run, 40).

in_time(Run, Time) ->
    case Run(Time) of
        late -> in_time(Run, 2 * Time);
        Result -> Result
    end.

timer_that_was_set_speculatively_is_cancelled_by_the_rollback_case() ->
    Timers = undone(fun() -> [erlang:send_after(?HOUR, self(), a), erlang:start_timer(?HOUR, name, b)] end),
    ?assertEqual([false, false], [plain(erlang, read_timer, [Timer]) || Timer <- Timers]).

timer_fires_while_speculative_and_is_undone_with_what_it_led_to_case() ->
    Cell = cell:start(),
    Run = fun() ->
        erlang:send_after(1, Cell, {add, fired}),
        Timer = erlang:start_timer(2, self(), tick),
        receive {timeout, Timer, tick} -> cell:read(Cell) end
    end,
    ?assertEqual({[fired], [], none}, {undone(Run), cell:read(Cell), next()}),
    ?assertEqual({[fired], [fired], none}, {rewind:transaction(Run), cell:read(Cell), next()}).

timers_message_to_an_outsider_is_held_case() ->
    register(effects_outsider, Outsider = outsider()),
    [
        begin
            T = rewind:check(),
            erlang:send_after(0, effects_outsider, Close),
            until(fun() -> maps:get(held, rewind:info(T)) =:= 1 end),
            ?assertEqual([], received(Outsider)),
            rewind:Close(T)
        end
     || Close <- [rollback, commit]
    ],
    ?assertEqual([commit], received(Outsider)).

committed_timer_fires_later_and_anybody_can_cancel_it_case() ->
    {Short, Long} = rewind:transaction(fun() ->
        {erlang:start_timer(20, self(), tick), erlang:send_after(?HOUR, self(), never)}
    end),
    ?assert(outside(fun() -> is_integer(plain(erlang, cancel_timer, [Long])) end)),
    ?assertEqual({ok, {timeout, Short, tick}}, plain:recv(20000)).

undone_timer_does_not_fire_while_its_process_is_too_busy_to_cancel_it_case() ->
    {Self, Outsider} = {self(), outsider()},
    Owner = start(fun() ->
        T = rewind:check(),
        Timer = erlang:send_after(30, Outsider, fired),
        tell(Self, {set, {T, Timer}}),
        expect(go)
    end),
    {T, Timer} = expect(set),
    ok = rewind_query:expire(element(3, T)),
    until(fun() -> erlang:read_timer(Timer) =:= false end),
    [gen_server:call(rewind_services:worker(N), flush) || N <- lists:seq(0, 7)],
    ?assertEqual({[], #{status => rolled_back, cause => timeout}}, {received(Outsider), rewind:info(T)}),
    exit(Owner, kill).

timer_that_was_cancelled_speculatively_still_fires_once_case() ->
    Timer = in_time(fun(Time) ->
        Set = erlang:start_timer(Time, self(), tick),
        Cancel = fun() ->
            erlang:cancel_timer(Set) =/= false andalso {erlang:read_timer(Set), erlang:cancel_timer(Set)}
        end,
        case undone(Cancel) of
            false -> receive {timeout, Set, tick} -> late end;
            Second -> ?assertEqual({false, false}, Second), Set
        end
    end),
    receive {timeout, Timer, tick} -> outlast(5) end,
    ?assertEqual(none, next()).

timer_that_falls_due_while_it_is_cancelled_fires_at_the_rollback_case() ->
    in_time(fun(Time) ->
        Timer = erlang:send_after(Time, self(), tick),
        case undone(fun() -> erlang:cancel_timer(Timer) =/= false andalso {outlast(Time), next()} end) of
            false -> receive tick -> late end;
            Seen -> ?assertEqual({ok, none}, Seen), expect(tick)
        end
    end).

timer_that_has_been_set_again_answers_to_its_old_reference_case() ->
    [
        begin
            Timer = Within(fun() -> erlang:send_after(?HOUR, self(), never) end),
            [?assert(undone(fun() -> erlang:cancel_timer(Timer) end) > ?HOUR div 2) || _ <- [1, 2, 3]],
            ?assert(erlang:read_timer(Timer) > ?HOUR div 2),
            ok = erlang:cancel_timer(Timer, [{async, true}]),
            ?assertMatch({cancel_timer, Timer, Left} when Left > 0, next()),
            ?assertEqual(false, erlang:read_timer(Timer))
        end
     || Within <- [fun(Set) -> Set() end, fun rewind:transaction/1]
    ].

stable_timer_that_fires_in_a_speculative_server_is_handled_again_case() ->
    Server = log_server:start(),
    T = rewind:check(),
    log_server:put(Server, undone),
    plain(erlang, send_after, [0, Server, tick]),
    until(fun() -> log_server:read(Server) =:= [undone, {info, tick}] end),
    rewind:rollback(T),
    ?assertEqual([{info, tick}], log_server:read(Server)).

cancel_of_a_timer_without_a_note_waits_until_it_is_stable_case() ->
    Timer = plain(erlang, start_timer, [?HOUR, self(), never]),
    Cancel = fun() ->
        {is_integer(erlang:cancel_timer(Timer)), erlang:cancel_timer(Timer), erlang:read_timer(Timer)}
    end,
    ?assertEqual({true, false, false}, undone(Cancel)),
    ?assert(is_integer(erlang:read_timer(Timer))),
    ?assertEqual({true, false, false}, rewind:transaction(Cancel)),
    ?assertEqual(false, plain(erlang, read_timer, [Timer])).

timeout_of_such_a_timer_is_hidden_meanwhile_case() ->
    [
        in_time(fun(Time) ->
            Timer = plain(erlang, start_timer, [Time, self(), tick]),
            T = rewind:check(),
            InTime = erlang:cancel_timer(Timer) =/= false,
            until(fun() -> rewind_test:mailbox() =/= [] end),
            Meanwhile = next(),
            rewind:Close(T),
            After = next(),
            if InTime -> ?assertEqual({none, Fires}, {Meanwhile, After =:= {timeout, Timer, tick}}); true -> late end
        end)
     || {Close, Fires} <- [{rollback, true}, {commit, false}]
    ].

bad_arguments_fail_as_they_do_in_plain_code_case() ->
    Bad = plain(erlang, hd, [[bad]]),
    undone(fun() ->
        ?assertError(badarg, erlang:send_after(Bad, self(), a)),
        ?assertError(badarg, erlang:start_timer(1, {Bad, node()}, a)),
        ?assertError(badarg, erlang:start_timer(1, self(), a, Bad)),
        ?assertError(badarg, erlang:cancel_timer(Bad)),
        ?assertError(badarg, erlang:cancel_timer(make_ref(), [Bad])),
        ?assertError(badarg, erlang:read_timer(make_ref(), [{info, false}])),
        ?assertEqual([{error, badarg}], lists:usort([
            timer:send_after(Bad, a), timer:send_after(1, {Bad}, a), timer:apply_after(1, m, f, Bad), timer:cancel(Bad)
        ]))
    end).

notes_of_expired_timers_do_not_pile_up_case() ->
    [
        begin erlang:send_after(0, self(), tick), timer:send_after(0, tock), expect(tick), expect(tock) end
     || _ <- lists:seq(1, 500)
    ],
    ?assert(erts_debug:flat_size(plain(erlang, get, [])) < 4000).

timer_module_sends_are_speculative_and_its_calls_are_held_case() ->
    {Tally, Victim} = {tally(), outsider()},
    Run = fun() ->
        {ok, _} = timer:apply_after(1, rewind_test, count, [Tally]),
        {ok, _} = timer:kill_after(1, Victim),
        {ok, _} = timer:send_after(20, once),
        receive once -> {counted(Tally), is_process_alive(Victim)} end
    end,
    ?assertEqual({0, true}, undone(Run)),
    outlast(20),
    ?assertEqual({0, true}, rewind:transaction(Run)),
    dead(Victim),
    until(fun() -> counted(Tally) =:= 1 end).

exit_after_finds_its_victim_by_name_case() ->
    Victim = outsider(),
    register(timer_victim, Victim),
    Monitor = effects_test:plain(erlang, monitor, [process, Victim]),
    {ok, _} = rewind:transaction(fun() -> timer:exit_after(1, timer_victim, expired) end),
    ?assertEqual({ok, {'DOWN', Monitor, process, Victim, expired}}, plain:recv(20000)).

interval_is_stopped_by_the_rollback_case() ->
    undone(fun() -> {ok, _} = timer:send_interval(1, tick), [receive tick -> ok end || _ <- [1, 2, 3]] end),
    outlast(10),
    ?assertEqual(none, next()).

timer_module_cancel_is_undone_or_reported_case() ->
    {ok, Interval} = timer:send_interval(?HOUR, never),
    {ok, Once} = timer:send_after(100, once),
    T = rewind:check(),
    ?assertEqual([{ok, cancel}, {ok, cancel}], [timer:cancel(Timer) || Timer <- [Once, Interval]]),
    ?assertEqual([{timer, cancel, 1}], actions(T)),
    rewind:rollback(T),
    expect(once).
