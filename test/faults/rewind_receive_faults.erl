%% A speculative receive is interrupted while it matches a message. The node must have one scheduler.
%% On a machine that stalls a case may miss its moment, and then passes.
-module(rewind_receive_faults).

-include("rewind_faults.hrl").

-define(PATIENCE, 150).

%% `length/1' gives up the scheduler several times on the way through a long list.
take() ->
    receive
        List when length(List) =:= 1 -> List
    after ?PATIENCE -> timeout
    end.

%% Interferes with a process that waits in `Take'. Gives what it took, and what is in its mailbox
%% once the time has run out.
interfere(Take, Interfere) ->
    Test = self(),
    Pid = start(fun() ->
        T = rewind:check(),
        tell(Test, waiting),
        Taken = Take(),
        expect(finish),
        rewind:commit(T),
        {Taken, rewind_test:mailbox()}
    end),
    expect(waiting),
    blocked(Pid),
    Interfere(Pid),
    timer:sleep(?PATIENCE + 10),
    tell(Pid, finish),
    await(Pid).

%% The time runs out while the process cannot run.
hold(Pid, Meanwhile) ->
    erlang:suspend_process(Pid),
    Meanwhile(),
    timer:sleep(?PATIENCE + 10),
    erlang:resume_process(Pid).

expire_in_a_guard(Take) ->
    Long = lists:seq(1, 500000),
    {Taken, Left} = interfere(Take, fun(Pid) ->
        tell(Pid, Long),
        _ = [erlang:yield() || _ <- [once, twice, thrice]],
        hold(Pid, fun() -> ok end)
    end),
    ?assertEqual(timeout, Taken),
    ?assert(Left =:= [Long]).

assert_taken_once(Outcome) ->
    ?assertMatch(Once when Once =:= {[item], []}; Once =:= {timeout, [[item]]}, Outcome).

timeout_in_the_middle_of_a_guard_case() ->
    expire_in_a_guard(fun take/0).

timeout_in_the_middle_of_an_irreversible_guard_case() ->
    expire_in_a_guard(fun() -> rewind:irreversible(fun take/0) end).

message_in_time_leaves_no_timer_case() ->
    assert_taken_once(interfere(fun take/0, fun(Pid) -> tell(Pid, [item]) end)).

message_just_ahead_of_the_timeout_leaves_nothing_behind_case() ->
    assert_taken_once(interfere(fun take/0, fun(Pid) -> hold(Pid, fun() -> tell(Pid, [item]) end) end)).

%% A behaviour's wake-up is skipped without a match, so the first match need not be at the head.
first_match_in_a_node_takes_the_right_message_case() ->
    _ = code:delete(rewind_purge),
    Wake = {'$rewind_wake', 1},
    _ = [tell(self(), Message) || Message <- [Wake, item]],
    ?assertEqual({ok, item, 0}, rewind_mailbox:scan(fun(Message) -> Message =:= item end, {infinity, false}, 0)),
    ?assertEqual([Wake], rewind_test:mailbox()).

%% A guard that fails in `map_get/2' makes the VM keep a pointer into the message, which it then moves.
failing_map_guard_leaves_a_skipped_message_whole_case() ->
    Test = self(),
    Skip = fun() ->
        Self = self(),
        outside(fun() -> tell(Self, {lists:seq(1, 3), x}) end),
        garbage_collect(),
        receive {Key, _} when map_get(Key, #{a => 1, b => 2}) =:= 1 -> ok after 0 -> ok end
    end,
    Run = fun() -> rewind:transaction(Skip), garbage_collect(), tell(Test, {left, rewind_test:mailbox()}) end,
    spawn_opt(Run, [{message_queue_data, off_heap}]),
    ?assertEqual([{[1, 2, 3], x}], expect(left)).
