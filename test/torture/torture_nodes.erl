%% The nodes that rounds run on. They are watched from outside, so a VM that crashes or freezes fails its round.
-module(torture_nodes).

-export([ensure/2, run/2, stop/1]).

%% Schedulers that spin would take the cores from the other nodes.
-define(FLAGS, ["+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"]).

ensure(Count, Members) when length(Members) >= Count ->
    Members;
ensure(Count, Members) ->
    Member = loopback:add(list_to_atom(lists:concat([torture, length(Members) + 1])), ?FLAGS, Members),
    ensure(Count, Members ++ [Member#{os_pid => loopback:run(Member, fun os:getpid/0)}]).

run(#{nodes := Count, patience := Patience} = Config, Members) ->
    [#{peer := First} | _] = Used = lists:sublist(Members, Count),
    Nodes = [Node || #{node := Node} <- Used],
    {Pid, Monitor} = spawn_monitor(fun() ->
        try peer:call(First, torture_round, run, [Config, Nodes], infinity) of
            Result -> exit({result, Result})
        catch
            _:Reason:Stack -> exit({result, {'EXIT', {Reason, Stack}}})
        end
    end),
    Result = watch(Monitor, Used, 1000 * Patience + 30000),
    demonitor(Monitor, [flush]),
    exit(Pid, kill),
    Result.

watch(Monitor, Members, Timeout) ->
    receive
        {'DOWN', Monitor, process, _, {result, #{} = Result}} -> Result;
        {'DOWN', Monitor, process, _, Reason} ->
            case ailments(Members, Timeout) of
                [] -> failure([{round_aborted, Reason}]);
                Ailments -> failure(Ailments)
            end
    after 1000 ->
        case ailments(Members, Timeout) of
            [] -> watch(Monitor, Members, Timeout);
            Ailments -> failure(Ailments)
        end
    end.

ailments(Members, Timeout) -> lists:flatmap(fun(Member) -> ailment(Member, Timeout) end, Members).

ailment(#{peer := Peer, node := Node}, Timeout) ->
    try peer:call(Peer, erlang, node, [], Timeout) of
        Node -> []
    catch
        exit:{timeout, _} -> [{vm_frozen, Node}];
        exit:_ -> [{vm_crash, Node}]
    end.

failure(Violations) -> #{violations => Violations, counts => #{}, logs => []}.

%% A frozen VM does not halt when it is asked to. While its peer process lives, the OS pid is still its own.
stop(Members) ->
    lists:foreach(fun(#{peer := Peer, os_pid := OsPid} = Member) ->
        {_, Monitor} = spawn_monitor(loopback, stop, [Member]),
        receive
            {'DOWN', Monitor, process, _, _} -> ok
        after 10000 ->
            demonitor(Monitor, [flush]),
            is_process_alive(Peer) andalso os:cmd("kill -KILL " ++ OsPid)
        end
    end, Members).
