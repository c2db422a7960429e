%% Test support. It is not instrumented, so what it does is out of Rewind's sight: that is how a
%% test orders its processes, and observes them, without taking part.
-module(rewind_test).

-export([cases/1, at_rest/0]).
-export([tell/2, expect/1, mailbox/0, mailbox/1, start/1, await/1, outside/1, outsider/0, received/1]).
-export([until/1, blocked/1, is_hibernating/1, dead/1, tally/0, count/1, counted/1, logged/1, log/2]).

%% Every function named *_case, each in a process of its own, and each followed by a check that
%% nothing is left in the engine.
cases(Module) ->
    [
        {atom_to_list(Name), {timeout, 120, fun() -> run(Module, Name) end}}
     || {Name, 0} <- Module:module_info(exports), lists:suffix("_case", atom_to_list(Name))
    ].

run(Module, Name) ->
    ok = rewind_services:ensure_started(),
    Leader = group_leader(),
    Relay = spawn(fun Loop() -> receive Message -> Leader ! Message, Loop() end end),
    Level = maps:get(level, element(2, logger:get_handler_config(default))),
    _ = os:getenv("REWIND_TEST_LOG") =:= false andalso logger:update_handler_config(default, level, none),
    {Pid, Monitor} = spawn_monitor(fun() -> group_leader(Relay, self()), exit({done, outcome(fun Module:Name/0)}) end),
    try
        receive
            {'DOWN', Monitor, _, _, {done, Outcome}} -> deliver(Outcome), at_rest();
            {'DOWN', Monitor, _, _, Reason} -> error({test_process_died, Reason})
        after 100000 -> error({hung, process_info(Pid, current_stacktrace)})
        end
    after
        Left = [P || P <- processes(), process_info(P, group_leader) =:= {group_leader, Relay}],
        [exit(P, kill) || P <- [Relay | Left]],
        lists:foreach(fun dead/1, Left),
        logger:update_handler_config(default, level, Level)
    end.

at_rest() ->
    Gauges = fun() -> maps:with([checkpoints, events, held], rewind:stats()) end,
    try
        until(fun() -> Gauges() =:= #{checkpoints => 0, events => 0, held => 0} end)
    catch
        error:never_came_true -> error({not_at_rest, Gauges()})
    end.

outcome(Fun) ->
    try {ok, Fun()} catch Class:Reason:Stack -> {Class, Reason, Stack} end.

deliver({ok, Value}) -> Value;
deliver({Class, Reason, Stack}) -> erlang:raise(Class, Reason, Stack).

tell(To, Message) ->
    To ! Message,
    ok.

%% Receives `Tag', or `{Tag, Value}' and gives the value.
expect(Tag) ->
    receive
        Tag -> Tag;
        {Tag, Value} -> Value
    after 20000 -> error({never_received, Tag, mailbox()})
    end.

mailbox() -> mailbox(self()).
mailbox(Pid) -> element(2, process_info(Pid, messages)).

%% Runs the fun in a process that owes nothing to the caller's checkpoints.
start(Fun) ->
    Parent = self(),
    spawn(fun() -> Parent ! {{result, self()}, outcome(Fun)} end).

await(Pid) -> deliver(expect({result, Pid})).

outside(Fun) -> await(start(Fun)).

%% A process that only collects messages, for received/1.
outsider() -> spawn(fun() -> collect([]) end).

collect(Messages) ->
    receive
        {'$received', From} -> From ! {'$received', lists:reverse(Messages)}, collect(Messages);
        Message -> collect([Message | Messages])
    end.

received(Outsider) ->
    Outsider ! {'$received', self()},
    expect('$received').

until(Condition) -> until(Condition, erlang:monotonic_time(millisecond) + 20000).

until(Condition, Deadline) ->
    case Condition() of
        false ->
            erlang:monotonic_time(millisecond) < Deadline orelse error(never_came_true),
            timer:sleep(1),
            until(Condition, Deadline);
        Value ->
            Value
    end.

%% Returns once the process waits for a message, other than for code to load.
blocked(Pid) ->
    until(fun() ->
        case process_info(Pid, [status, current_function]) of
            [{_, waiting}, {_, {Module, _, _}}] -> not lists:member(Module, [code_server, erts_internal, rewind_spawn]);
            _ -> false
        end
    end).

%% Since OTP 28 the behaviours hibernate with their stack.
is_hibernating(Pid) ->
    case process_info(Pid, current_function) of
        {_, {erlang, hibernate, _}} -> true;
        {_, {_, loop_hibernate, _}} -> true;
        _ -> false
    end.

dead(Pid) ->
    Monitor = monitor(process, Pid),
    receive {'DOWN', Monitor, _, _, Reason} -> Reason after 20000 -> error({still_alive, Pid}) end.

%% A counter that no rollback resets.
tally() -> atomics:new(1, []).
count(Tally) -> atomics:add_get(Tally, 1, 1).
counted(Tally) -> atomics:get(Tally, 1).

%% From now on the caller gets each log event as `{logged, {Level, Text, Event}}'.
logged(Fun) ->
    ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
    try Fun() after logger:remove_handler(?MODULE) end.

log(#{level := Level} = Event, #{config := Pid}) ->
    Text = unicode:characters_to_list(logger_formatter:format(Event, #{template => [msg], single_line => false})),
    Pid ! {logged, {Level, Text, Event}}.
