%% Runs a generated program as instrumented code. Each process logs its steps in a variable, so the
%% logs that are left at the end are the history that survived.
-module(rewind_prop_actor).

-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).

-export([main/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-include("rewind_prop.hrl").

%% Processes that roll back after hearing from each other can undo each other without end.
-define(MAX_ROLLBACKS, 24).

%% Where a script runs: the servers that it may block on, and whether it is a worker's own and resumable.
-record(scope, {world, servers, worker = false, resumable = true}).

main(Role) ->
    process_flag(trap_exit, true),
    receive
        {world, #world{servers = Servers} = World} when Role =:= loop ->
            loop(#scope{world = World, servers = after_self(Servers)}, []);
        {world, #world{servers = Servers} = World} ->
            Scope = #scope{world = World, servers = Servers, worker = true},
            loop(Scope, block(Role, Scope, []))
    end.

after_self(Servers) ->
    tl(lists:dropwhile(fun({_, Pid}) -> Pid =/= self() end, Servers)).

loop(Scope, Log) ->
    receive
        {request, {From, Ref}, Request} ->
            {Then, Reply, Next} = serve(Request, From, Scope, Log),
            _ = From =:= none orelse (From ! {Ref, Reply}),
            if Then =:= stop -> ok; true -> loop(Scope, Next) end;
        Message ->
            loop(Scope, hear(Message, Scope, Log))
    end.

init([]) ->
    process_flag(trap_exit, true),
    {ok, none}.

handle_call(Request, {From, _}, {Scope, Log}) ->
    case serve(Request, From, Scope, Log) of
        {carry_on, Reply, Next} -> {reply, Reply, {Scope, Next}};
        {stop, Reply, Next} -> {stop, normal, Reply, {Scope, Next}}
    end.

handle_cast(Request, {Scope, Log}) ->
    case serve(Request, none, Scope, Log) of
        {carry_on, _, Next} -> {noreply, {Scope, Next}};
        {stop, _, Next} -> {stop, normal, {Scope, Next}}
    end.

handle_info({world, #world{servers = Servers} = World}, none) ->
    {noreply, {#scope{world = World, servers = after_self(Servers)}, []}};
handle_info(Message, {Scope, Log}) ->
    {noreply, {Scope, hear(Message, Scope, Log)}}.

hear({message, _, Id}, _, Log) ->
    note({got, Id, all}, Log);
hear({report, Round}, #scope{world = #world{conductor = Conductor}}, Log) ->
    Conductor ! {Round, self(), Log},
    Log;
hear(Other, _, Log) ->
    note({fault, {stray_message, Other}}, Log).

serve({Id, Pattern, Script, Then}, From, Scope, Log) ->
    Done = block(Script, Scope, note({got, Id, Pattern}, Log)),
    Reply = id(),
    Next = if From =:= none -> Done; true -> note({sent, Reply, From, reply}, Done) end,
    _ = Then =:= stop andalso finish(Scope, Next),
    {Then, Reply, Next}.

finish(#scope{world = #world{conductor = Conductor}}, Log) ->
    Conductor ! {ended, self(), note(ended, Log)}.

%% The dictionary has a copy of the log, which Rewind has to keep in step with the variable.
note(Entry, Log) ->
    Next =
        case get(log) of
            Copy when Copy =:= Log; Copy =:= undefined, Log =:= [] -> [Entry | Log];
            Copy -> [Entry, {fault, {dictionary_differs, Copy}} | Log]
        end,
    put(log, Next),
    Next.

%% A step that is run again gets a new id, so nothing that survives can be mistaken for what was undone.
id() ->
    {self(), erlang:unique_integer([positive, monotonic])}.

block(Script, Scope, Log) ->
    steps(Script, Scope, [], Log).

%% `Open' has the block's open checkpoints, newest first, each with the log at its check.
steps([], _, [], Log) ->
    Log;
steps([], Scope, [{Checkpoint, _} | Open], Log) ->
    ok = rewind:commit(Checkpoint),
    steps([], Scope, Open, Log);
%% With a kill about, only a transaction has a place to catch the loss of its checkpoint.
steps([check | Script], #scope{resumable = true, world = #world{victim = none}} = Scope, Open, Log) ->
    steps(Script, Scope, [{rewind:check(), Log} | Open], Log);
steps([{close, Index, How} | Script], Scope, [_ | _] = Open, Log) ->
    {Later, [{Checkpoint, Before} | Earlier]} = lists:split(Index rem length(Open), Open),
    case How =/= commit andalso may_roll_back(How, Scope) andalso How of
        false ->
            ok = rewind:commit(Checkpoint),
            steps(Script, Scope, Later ++ Earlier, Log);
        rollback ->
            ok = rewind:rollback(Checkpoint),
            steps(Script, Scope, Earlier, Before);
        restart ->
            rewind:restart(Checkpoint)
    end;
steps([Step | Script], Scope, Open, Log) ->
    _ = (Scope#scope.world)#world.taking_turns andalso erlang:yield(),
    steps(Script, Scope, Open, step(Step, Scope, Log)).

may_roll_back(How, #scope{world = #world{rollbacks = Tally}}) ->
    Count = rewind_test:count(Tally),
    Count =< ?MAX_ROLLBACKS andalso (How =/= restart orelse Count rem 3 =/= 0).

step({yield, Times}, _, Log) ->
    rewind_prop_world:yield(Times),
    Log;
step({send, Index, Tag}, #scope{world = #world{everyone = Everyone}}, Log) ->
    send(pick(Index, Everyone), Tag, Log);
step(tell_outsider, #scope{world = #world{outsider = Outsider}}, Log) ->
    send(Outsider, a, Log);
step({recv, Pattern}, _, Log) ->
    receive
        {message, Tag, Id} when Pattern =:= any; Tag =:= Pattern -> note({got, Id, Pattern}, Log)
    after 0 -> Log
    end;
step(hooks, #scope{world = World}, Log) ->
    Id = id(),
    rewind:on_rollback(fun() -> rewind_prop_world:record(World, {on_rollback, Id}) end),
    rewind_prop_world:record(World, {hooked, Id}),
    rewind:on_commit(fun() -> rewind_prop_world:record(World, {on_commit, Id}) end),
    note({hooked, Id}, Log);
step({transaction, How, Script}, Scope, Log) ->
    try
        rewind:transaction(fun() ->
            Next = block(Script, Scope, Log),
            _ = How =:= raise andalso may_roll_back(How, Scope) andalso throw(raised),
            Next
        end)
    catch
        throw:raised -> Log;
        error:{rewind, {rolled_back, lost}} when (Scope#scope.world)#world.victim =/= none -> Log
    end;
step({uninstrumented_frame, Script}, Scope, Log) ->
    %% Leftovers that reach uninstrumented code go to the end of the mailbox, out of order. They
    %% stay in place under a stack that has been captured before.
    _ = Scope#scope.resumable andalso lists:keymember(transaction, 1, Script) andalso capture(),
    lists:foldl(fun(Steps, Acc) -> block(Steps, Scope#scope{resumable = false}, Acc) end, Log, [Script]);
step({spawn, Watch, End, Script, Meanwhile}, #scope{world = World} = Scope, Log) when World#world.victim =/= self() ->
    Body = fun() ->
        rewind_prop_world:record(World, {child, self()}),
        process_flag(trap_exit, true),
        finish(Scope, block(Script, Scope#scope{worker = false, resumable = true}, note(began, []))),
        End =:= normal orelse exit(End)
    end,
    {Child, Monitor} =
        case Watch of
            detached -> {spawn(Body), none};
            monitor -> spawn_monitor(Body);
            link -> {spawn_link(Body), none}
        end,
    Next = block(Meanwhile, Scope, send(Child, a, note({spawned, Child}, Log))),
    case Watch of
        detached -> Next;
        monitor -> receive {'DOWN', Monitor, process, Child, End} -> note({saw_end, Child}, Next) end;
        link -> receive {'EXIT', Child, End} -> note({saw_end, Child}, Next) end
    end;
step({How, Index, Script, Then}, #scope{servers = [_ | _] = Servers} = Scope, Log) ->
    {Kind, Server} = pick(Index, Servers),
    Id = id(),
    case {How, Kind} of
        {cast, gen_server} ->
            gen_server:cast(Server, {Id, all, Script, Then}),
            note({sent, Id, Server, request}, Log);
        {cast, loop} ->
            Server ! {request, {none, none}, {Id, all, Script, Then}},
            note({sent, Id, Server, request}, Log);
        {_, loop} ->
            answered(ask(Server, {Id, all, Script, Then}), Id, Server, Log);
        %% Nobody blocks on a worker, so this cannot close a cycle through an uninstrumented receive.
        {uninstrumented_call, _} when Scope#scope.worker ->
            answered(call(fun plain:call/2, Server, {Id, exact, Script, Then}), Id, Server, Log);
        {_, gen_server} ->
            %% With a timeout, the reply goes through an alias.
            Timeout = if Index rem 2 =:= 0 -> infinity; true -> 600000 end,
            answered(
                call(fun(To, Request) -> gen_server:call(To, Request, Timeout) end, Server, {Id, all, Script, Then}),
                Id,
                Server,
                Log
            )
    end;
%% A step that makes no sense here, such as a close with nothing open.
step(_, _, Log) ->
    Log.

capture() ->
    rewind_driver:capture(fun(_) -> ok end).

send(To, Tag, Log) ->
    Id = id(),
    To ! {message, Tag, Id},
    note({sent, Id, To, Tag}, Log).

call(Call, Server, Request) ->
    try Call(Server, Request) catch exit:Reason -> {'EXIT', Reason} end.

ask(Server, Request) ->
    Monitor = monitor(process, Server),
    Server ! {request, {self(), Monitor}, Request},
    receive
        {Monitor, Reply} ->
            demonitor(Monitor, [flush]),
            Reply;
        {'DOWN', Monitor, _, _, Reason} ->
            {'EXIT', {Reason, ask}}
    end.

answered(Answer, Id, Server, Log) ->
    Sent = note({sent, Id, Server, request}, Log),
    case Answer of
        {Server, _} = Reply -> note({got, Reply, exact}, Sent);
        {'EXIT', {Reason, _}} when Reason =:= normal; Reason =:= noproc; Reason =:= killed ->
            note({saw_end, Server}, Sent);
        _ -> note({fault, {call_failed, Answer}}, Sent)
    end.

pick(Index, List) ->
    lists:nth(Index rem length(List) + 1, List).
