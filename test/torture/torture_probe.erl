%% Looks at the node that it runs on, from outside the workload.
-module(torture_probe).

-export([gauges/0, accounts/1, probe_aliases/0, unread/0, leftovers/0, stuck/0]).

%% The gauges that are not 0. `queued' is the mail of Rewind's own processes, so working that off is progress.
gauges() ->
    Queued = lists:sum([N || {Pid, _} <- own(), {_, N} <- [process_info(Pid, message_queue_len)]]),
    Gauges = maps:with([checkpoints, events, held, in_doubt], rewind:stats()),
    maps:filter(fun(_, N) -> N =/= 0 end, Gauges#{queued => Queued}).

accounts(Timeout) ->
    Deadline = {abs, erlang:monotonic_time(millisecond) + Timeout},
    Requests = [{Account, gen_server:send_request(Pid, report)} || {Pid, {account, Account}} <- roles()],
    [{Account, report(gen_server:receive_response(Request, Deadline))} || {Account, Request} <- Requests].

report({reply, Report}) -> Report;
report(Failure) -> {no_answer, Failure}.

%% An alias that is still active lets the probe through, and its owner reports a stray message.
probe_aliases() ->
    lists:foreach(fun(Alias) -> Alias ! {alias_left, Alias} end, [Alias || {alias, Alias} <- torture_journal:facts()]).

%% The processes that have not yet dealt with all that was sent to them.
unread() ->
    Idle = [{message_queue_len, 0}, {status, waiting}],
    [Pid || {Pid, _} <- roles(), process_info(Pid, [message_queue_len, status]) =/= Idle].

%% What plain Erlang would not have left. The timers of a killed process are documented to stay.
leftovers() ->
    Facts = torture_journal:facts(),
    [
        {Invariant, #{role => Role, pid => Pid, Item => lists:sublist(Left, 10)}}
     || {Pid, Role} <- roles(),
        {Invariant, Item} <- [{message_left, messages}, {monitor_left, monitors}, {link_left, links}],
        {_, [_ | _] = Left} <- [process_info(Pid, Item)]
    ]
        ++ [{worker_left, describe(Pid, worker)} || {worker, Pid} <- Facts, is_process_alive(Pid)]
        ++ [
            {timer_left, #{pid => Pid, timer => Timer}}
         || {timer, Pid, Timer} <- Facts, is_process_alive(Pid), erlang:read_timer(Timer) =/= false
        ].

%% Evidence for a hang: every process of the workload, or of Rewind's, that is not idle.
stuck() ->
    Running = torture_keeper:ask(running),
    Facts = torture_journal:facts(),
    Newest = maps:from_list([{Pid, Id} || {invoked, Id, Pid, _} <- Facts]),
    Workers = [{Pid, worker} || Pid <- lists:usort([Pid || {worker, Pid} <- Facts]), is_process_alive(Pid)],
    Clients = [describe(Pid, {client, maps:get(Pid, Newest, none)}) || Pid <- Running],
    Others = [describe(Pid, Role) || {Pid, Role} <- roles() ++ own(), not lists:member(Pid, Running), is_busy(Pid)],
    Before = rewind:stats(),
    timer:sleep(200),
    #{
        node => node(),
        stats => Before,
        accounts => [{Account, Pid} || {Pid, {account, Account}} <- roles()],
        checks_in_200_ms => maps:get(checks, rewind:stats()) - maps:get(checks, Before),
        processes => Clients ++ Others ++ [describe(Pid, Role) || {Pid, Role} <- Workers]
    }.

is_busy(Pid) ->
    case process_info(Pid, [status, message_queue_len, current_stacktrace]) of
        [{_, waiting}, {_, 0}, {_, Stack}] -> lists:keymember(torture_book, 1, Stack);
        [_ | _] -> true;
        _ -> false
    end.

describe(Pid, Role) ->
    case process_info(Pid, [status, messages, monitors, current_stacktrace]) of
        [{_, Status}, {_, Messages}, {_, Monitors}, {_, Stack}] ->
            Frames = [{M, F, A, proplists:get_value(line, Where)} || {M, F, A, Where} <- Stack],
            #{pid => Pid, role => Role, status => Status, stack => Frames,
              monitors => lists:usort([Watched || {_, Watched} <- Monitors]),
              mailbox => {length(Messages), lists:sublist(Messages, 5)}};
        undefined ->
            #{pid => Pid, role => Role, status => gone}
    end.

own() ->
    Names = [Name || Name <- registered(), lists:prefix("rewind", atom_to_list(Name))],
    [{Pid, Name} || Name <- Names, Pid <- [whereis(Name)], is_pid(Pid)].

roles() -> maps:to_list(torture_keeper:ask(roles)).
