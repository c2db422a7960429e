%% Test support for real nodes. Like rewind_test it is not instrumented.
-module(cluster_test).

-export([cases/1, member/1, name/1, on/2, at/2, spawn_on/2, result/1, restart/1, replace/2, cut/2, mend/2]).
-export([state/1, doubts/1, at_rest/0, freeze/2, thaw/1, discard/2, catch_up/2, quiet/0]).

-define(NAMES, [a, b, c]).

%% Every function named *_case, on the same three nodes, each followed by a check that they are at rest.
cases(Module) ->
    Cases = [Name || {Name, 0} <- Module:module_info(exports), lists:suffix("_case", atom_to_list(Name))],
    Chosen = [Name || Name <- Cases, string:find(atom_to_list(Name), os:getenv("REWIND_CASE", "")) =/= nomatch],
    {setup, fun() -> [restart(Name) || Name <- ?NAMES] end, fun(_) -> [stop(Name) || Name <- ?NAMES] end, [
        {atom_to_list(Name), {timeout, 240, fun() -> run(Module, Name) end}}
     || Name <- Chosen
    ]}.

run(Module, Name) ->
    try
        Module:Name(),
        heal(),
        at_rest()
    catch
        Class:Reason:Stack ->
            [stop(Other) || Other <- ?NAMES],
            heal(),
            erlang:raise(Class, Reason, Stack)
    end.

heal() ->
    [restart(Name) || Name <- ?NAMES, not is_running(Name)],
    [mend(A, B) || A <- ?NAMES, B <- ?NAMES, A < B].

at_rest() ->
    Gauges = fun() ->
        [
            {Name, on(Name, fun() -> maps:with([checkpoints, events, held, in_doubt], rewind:stats()) end)}
         || Name <- ?NAMES, is_running(Name)
        ]
    end,
    try
        rewind_test:until(fun() -> lists:all(fun({_, Stats}) -> lists:sum(maps:values(Stats)) =:= 0 end, Gauges()) end)
    catch
        error:never_came_true -> error({not_at_rest, Gauges()})
    end.

member(Name) -> persistent_term:get({?MODULE, Name}, none).
name(Name) -> list_to_atom(atom_to_list(Name) ++ "@127.0.0.1").

is_running(Name) -> member(Name) =/= none andalso is_process_alive(maps:get(peer, member(Name))).

stop(Name) -> is_running(Name) andalso loopback:stop(member(Name)).

restart(Name) -> replace(Name, fun() -> ok end).

%% Starts the node afresh, and runs the fun there before any other node can reach it.
replace(Name, Prepare) ->
    stop(Name),
    Idle = ["+S", "2", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"],
    persistent_term:put({?MODULE, Name}, loopback:add(Name, Idle, [
        member(Other)
     || Other <- ?NAMES, is_running(Other)
    ])),
    on(Name, fun() -> quiet(), Prepare() end).

quiet() -> os:getenv("REWIND_TEST_LOG") =:= false andalso logger:update_handler_config(default, level, none).

%% Returns once both nodes know, unless a carrier is frozen. Until then a call is lost with the session.
cut(A, B) ->
    Carriers = [
        {Name, on(Name, fun() -> whereis(Carrier) end)}
     || {Name, Peer} <- [{A, B}, {B, A}], Carrier <- [rewind_carrier:name(name(Peer))]
    ],
    loopback:cut(member(A), member(B)),
    Knows = fun(Pid) -> lists:member(process_info(Pid, status), [undefined, {status, suspended}]) end,
    [on(Name, fun() -> rewind_test:until(fun() -> Knows(Pid) end) end) || {Name, Pid} <- Carriers, is_pid(Pid)],
    ok.

mend(A, B) -> loopback:mend(member(A), member(B)).

%% From the test, which is not on any of the nodes.
on(Name, Fun) -> loopback:run(member(Name), Fun).

%% From one of the nodes, unseen by Rewind.
at(Name, Fun) -> erpc:call(name(Name), Fun, 60000).

%% Starts the fun on the node, and leaves it running.
spawn_on(Name, Fun) ->
    {Name, on(Name, fun() ->
        spawn(fun() ->
            Outcome = try {ok, Fun()} catch Class:Reason -> {Class, Reason} end,
            receive {'$result', From} -> From ! {result, Outcome} end
        end)
    end)}.

result({Name, Pid}) ->
    on(Name, fun() ->
        Pid ! {'$result', self()},
        receive {result, Outcome} -> Outcome after 200000 -> error({hung, process_info(Pid, current_stacktrace)}) end
    end).

%% A server's state, speculative or not.
state(Server) -> sys:get_state(Server, 60000).

doubts(Name) -> on(Name, fun() -> maps:get(in_doubt, rewind:stats()) end).

%% Stops the node's carrier for the peer, between two packets.
freeze(Name, Peer) ->
    Node = name(Peer),
    {Name, on(Name, fun() ->
        Caller = self(),
        Carrier = rewind_carrier:find(Node),
        Holder = spawn(fun() ->
            rewind_test:until(fun() ->
                erlang:suspend_process(Carrier),
                process_info(Carrier, current_function) =:= {current_function, {rewind_carrier, serve, 1}} orelse
                    not erlang:resume_process(Carrier)
            end),
            Caller ! frozen,
            receive thaw -> ok end
        end),
        rewind_test:expect(frozen),
        Holder
    end)}.

thaw({Name, Holder}) -> on(Name, fun() -> Holder ! thaw, rewind_test:dead(Holder) end).

%% Kills the node's carrier for the peer, with the packets that it has not read.
discard(Name, Peer) ->
    Carrier = rewind_carrier:name(name(Peer)),
    on(Name, fun() -> Pid = whereis(Carrier), exit(Pid, kill), rewind_test:dead(Pid) end).

%% Returns once the node's carrier has handled what it had, and its packets are in the peer's mailbox.
catch_up(Name, Peer) ->
    Node = name(Peer),
    on(Name, fun() -> managed = rewind_carrier:connect(Node), erpc:call(Node, erlang, node, []) end).
