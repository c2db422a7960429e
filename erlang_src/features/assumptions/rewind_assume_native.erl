%% @private
%% @doc What the native library assumes of terms and of tracing.
-module(rewind_assume_native).

-export([all/0]).

-dialyzer({no_improper_lists, tracer_sees_calls/0}).

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [
        {pids_and_references, [rewind_nif, rewind_query],
            "a local pid is one tagged word, and a reference's external form ends with the numbers that identify it",
            fun pids_and_references/0},
        {plain_copies, [rewind_nif, rewind_query, erts_debug],
            "enif_make_copy only reads the original, and so does not keep its sharing",
            fun plain_copies/0},
        {tracer_sees_calls, [rewind_nif, rewind_query, rewind_tracer],
            "a tracer is told of a message and its destination before the message can be received",
            fun tracer_sees_calls/0},
        {tracer_sees_children, [rewind_nif, rewind_query, rewind_tracer],
            "a tracer is told of a spawn before the child runs, and of an exit before a monitor is",
            fun tracer_sees_children/0},
        {trace_flags, [rewind_nif, rewind_query, rewind_tracer],
            "process_info(Pid, trace) shows when a tracer is set, inherited and removed",
            fun trace_flags/0}
    ].

-spec pids_and_references() -> term().
pids_and_references() ->
    {Probe, Alias} = {self(), alias()},
    put(entry, rewind_query:own_alias(Alias)),
    [Probe, none, none] = [rewind_query:alias_owner(Ref) || Ref <- [Alias, alias(), make_ref()]].

%% To keep the sharing, the VM marks the original while it copies. Other threads read the engine's terms.
-spec plain_copies() -> term().
plain_copies() ->
    Part = [self()],
    {Left, Right} = rewind_query:copy({Part, Part}),
    {keeps_sharing, false} = {keeps_sharing, erts_debug:same(Left, Right)}.

-spec tracer_sees_calls() -> term().
tracer_sees_calls() ->
    {Probe, Witness} = {self(), witness()},
    [
        begin
            Server = rewind_probe:server(fun(_) ->
                Probe ! [Call || {call, _, _, _} = Call <- rewind_query:sightings(Witness)]
            end),
            {Name, Tag} = {rewind_probe:name(Server), [alias | make_ref()]},
            element(Address, {Server, Name, {Name, node()}}) ! {'$gen_call', {Probe, Tag}, request},
            Token = rewind_query:token(Tag),
            [{call, Probe, Token, Server}] = receive Calls -> Calls end
        end
     || Address <- [1, 2, 3]
    ].

-spec tracer_sees_children() -> term().
tracer_sees_children() ->
    {Probe, Witness} = {self(), witness()},
    {Child, Monitor} = spawn_monitor(fun() -> Probe ! rewind_query:sightings(Witness) end),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end,
    {[[{spawn, Probe, Child}]], [{exit, Child}]} = {rewind_probe:messages(), rewind_query:sightings(Witness)}.

%% The flags are those of all trace sessions together, so another session can hide the tracer's.
-spec trace_flags() -> term().
trace_flags() ->
    Probe = self(),
    _ = erlang:trace(Probe, false, [all]),
    Flags = fun() -> element(2, process_info(self(), trace)) end,
    Flags() =:= 0 andalso
        begin
            Witness = witness(),
            Set = Flags(),
            _ = rewind_probe:helper(fun() -> Probe ! Flags() end),
            Inherited = receive Shown -> Shown end,
            ok = rewind_query:dismiss(Witness),
            %% This asks the tracer whether it wants to stay.
            Stays = element(2, erlang:trace_info(Probe, tracer)) =/= [],
            [{set, true}, {inherited, true}, {removed, true}] =
                [{set, Set =/= 0}, {inherited, Inherited band Set =:= Set}, {removed, Stays orelse Flags() =/= Set}]
        end.

%% Traces the probe as a speculative process is traced, in place of any tracer that it has inherited.
-spec witness() -> reference().
witness() ->
    Witness = rewind_query:witness(),
    _ = erlang:trace(self(), false, [all]),
    rewind_tracer:trace_self(Witness),
    Witness.
