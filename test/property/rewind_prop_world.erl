%% Starts a generated program, waits until it is quiet, and judges what is left. Not instrumented.
-module(rewind_prop_world).

-export([run/2, record/2, yield/1]).

-include("rewind_prop.hrl").

%% `ok', or what is wrong. A program that is not quiet after `Patience' milliseconds has hung.
run(Program, Patience) ->
    {Conductor, Monitor} =
        spawn_opt(fun() -> exit({verdict, conduct(Program, Patience)}) end, [monitor | placement(Program, 0)]),
    receive
        {'DOWN', Monitor, _, Conductor, {verdict, Verdict}} -> Verdict;
        {'DOWN', Monitor, _, Conductor, Crash} -> error(Crash)
    end.

record(#world{records = Records}, Record) ->
    catch ets:insert(Records, Record).

yield(Times) ->
    lists:foreach(fun(_) -> erlang:yield() end, lists:seq(1, Times)).

placement({program, _, _, all_schedulers, _}, Index) ->
    [{scheduler, Index rem erlang:system_info(schedulers_online) + 1}];
placement(_, _) -> [{scheduler, 1}].

conduct({program, Kinds, Scripts, Schedule, Kill} = Program, Patience) ->
    put(deadline, erlang:monotonic_time(millisecond) + Patience),
    Everyone = [start(Role, placement(Program, Index)) || {Index, Role} <- lists:enumerate(Kinds ++ Scripts)],
    Victim =
        case {Kill, Kinds} of
            {{kill_server, Index, _}, [_ | _]} -> lists:nth(Index rem length(Kinds) + 1, Everyone);
            _ -> none
        end,
    World = #world{
        conductor = self(),
        outsider = spawn_opt(fun() -> outsider([]) end, placement(Program, 0)),
        servers = lists:zip(Kinds, lists:sublist(Everyone, length(Kinds))),
        everyone = Everyone,
        rollbacks = rewind_test:tally(),
        records = ets:new(records, [public, duplicate_bag]),
        taking_turns = Schedule =:= taking_turns,
        victim = Victim
    },
    _ = [monitor(process, Pid) || Pid <- Everyone -- [Victim]],
    _ = [Pid ! {world, World} || Pid <- Everyone],
    _ = Victim =:= none orelse kill(Victim, element(3, Kill)),
    try
        Logs = quiet(World, #{}),
        rewind_prop_oracle:check(rewind_prop_oracle:without(Victim, Logs)),
        eventually(fun() -> rewind_prop_oracle:hook_faults(Logs, hook_records(World)) end),
        eventually(fun() -> leaks(World) end)
    catch
        throw:{fault, Fault} ->
            {Fault, [{Pid, describe(Pid)} || Pid <- Everyone ++ children(World), is_process_alive(Pid)]}
    after
        stop(World)
    end.

kill(Victim, Yields) ->
    yield(Yields),
    exit(Victim, kill),
    rewind_test:dead(Victim).

hook_records(#world{records = Records, victim = Victim}) ->
    [Record || {_, {Author, _}} = Record <- ets:tab2list(Records), Author =/= Victim].

start(gen_server, Options) ->
    {ok, Pid} = gen_server:start(rewind_prop_actor, [], [{spawn_opt, Options}]),
    Pid;
start(Role, Options) ->
    spawn_opt(rewind_prop_actor, main, [Role], Options).

outsider(Log) ->
    receive
        {message, _, Id} -> outsider([{got, Id, all} | Log]);
        {report, {Conductor, _} = Round} -> Conductor ! {Round, self(), Log}, outsider(Log);
        Other -> outsider([{fault, {stray_message, Other}} | Log])
    end.

%% A log arrives once it is stable, and by then what it sent is in the mailboxes. So when a round
%% of asking changes nothing, every process has had all its messages.
quiet(#world{everyone = Everyone, outsider = Outsider, victim = Victim} = World, Known) ->
    Round = {self(), make_ref()},
    Asked = [Pid || Pid <- [Outsider | Everyone], Pid =/= Victim, not has_ended(Pid, Known)],
    _ = [Pid ! {report, Round} || Pid <- Asked],
    case lists:foldl(fun(Pid, Logs) -> collect(Round, Pid, Logs) end, Known, Asked) of
        Known -> Known;
        Logs -> quiet(World, Logs)
    end.

collect(Round, Pid, Logs) ->
    Log =
        receive
            {Tag, Pid, Entries} when Tag =:= Round; Tag =:= ended -> Entries;
            {'DOWN', _, _, Other, Reason} when Reason =/= normal -> throw({fault, {crashed, Other, Reason}})
        after remaining() -> throw({fault, {hung, Pid}})
        end,
    Children = [Child || {spawned, Child} <- Log, not is_map_key(Child, Logs)],
    lists:foldl(fun(Child, Acc) -> collect(Round, Child, Acc) end, Logs#{Pid => Log}, Children).

has_ended(Pid, Logs) ->
    lists:prefix([ended], maps:get(Pid, Logs, [])).

leaks(#world{everyone = Everyone, victim = Victim} = World) ->
    [
        {Gauge, Count}
     || {Gauge, Count} <- maps:to_list(maps:with([checkpoints, events, held], rewind:stats())), Count =/= 0
    ] ++
        [{alive, Child} || Child <- children(World), is_process_alive(Child)] ++
        [{undone_report, Pid} || {ended, Pid, _} <- rewind_mailbox:inspect(messages), Pid =/= Victim] ++
        lists:flatmap(fun left_in/1, Everyone).

left_in(Pid) ->
    case process_info(Pid, [messages, dictionary, monitors, links]) of
        undefined ->
            [];
        [{_, Messages}, {_, Dictionary}, {_, Monitors}, {_, Links}] ->
            Keys = [
                Key
             || {Key, _} <- Dictionary, lists:member(Key, ['$rewind', '$rewind_unwinding', '$rewind_before'])
            ],
            [{Pid, Left} || Left <- Messages ++ Keys ++ Monitors ++ Links]
    end.

children(#world{records = Records}) ->
    [Child || {child, Child} <- ets:lookup(Records, child)].

eventually(Faults) ->
    eventually(Faults, 20).

eventually(Faults, Spins) ->
    case {Faults(), remaining()} of
        {[], _} -> ok;
        {Left, 0} -> throw({fault, Left});
        _ when Spins > 0 -> erlang:yield(), eventually(Faults, Spins - 1);
        _ -> timer:sleep(1), eventually(Faults, 0)
    end.

remaining() ->
    max(0, get(deadline) - erlang:monotonic_time(millisecond)).

describe(Pid) ->
    case process_info(Pid, [current_stacktrace, messages, dictionary]) of
        [{_, Stack}, {_, Messages}, {_, Dictionary}] ->
            #{
                at => [{Module, Function, proplists:get_value(line, Where)} || {Module, Function, _, Where} <- Stack],
                mailbox => Messages,
                log => lists:reverse(proplists:get_value(log, Dictionary, []))
            };
        undefined ->
            gone
    end.

stop(#world{everyone = Everyone, outsider = Outsider} = World) ->
    Pids = [Outsider | Everyone] ++ children(World),
    _ = [exit(Pid, kill) || Pid <- Pids],
    lists:foreach(fun rewind_test:dead/1, Pids).
