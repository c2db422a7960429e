%% @private
%% @doc Runs a probe of the self-check in a process of its own, and has what probes share.
-module(rewind_probe).

-export([run/2, helper/1, server/1, name/1, dead/0, exit_of/1, messages/0, until/1]).

-dialyzer({no_return, run/2}).

%% @doc The reason `shutdown' takes the probe's links along without a report.
-spec run(fun(() -> term()), timeout()) -> holds | {broken, Found :: term()} | unanswered.
run(Probe, Patience) ->
    {Pid, Monitor} = spawn_monitor(fun() -> guard(Probe), exit({shutdown, holds}) end),
    receive
        {'DOWN', Monitor, _, _, {shutdown, holds}} -> holds;
        {'DOWN', Monitor, _, _, {shutdown, {broken, Found}}} -> {broken, Found};
        {'DOWN', Monitor, _, _, Reason} -> {broken, Reason}
    after Patience ->
        demonitor(Monitor, [flush]),
        exit(Pid, kill),
        unanswered
    end.

-spec guard(fun(() -> term())) -> ok.
guard(Fun) ->
    try Fun() of
        _ -> ok
    catch
        error:{badmatch, Found} -> exit({shutdown, {broken, Found}});
        _:Reason -> exit({shutdown, {broken, Reason}})
    end.

%% @doc A process whose failure is the probe's.
-spec helper(fun(() -> term())) -> pid().
helper(Fun) ->
    spawn_link(fun() -> guard(Fun) end).

%% @doc A helper that ends after one message, so that a caller who misses its answer does not hang.
-spec server(fun((Message :: term()) -> term())) -> pid().
server(Serve) ->
    helper(fun() -> receive Message -> Serve(Message) end end).

%% @doc Registers the process under the first name that no other self-check is using.
-spec name(pid()) -> atom().
name(Pid) ->
    name(Pid, 1).

-spec name(pid(), pos_integer()) -> atom().
name(Pid, Number) ->
    Name = list_to_atom("rewind_probe_" ++ integer_to_list(Number)),
    try register(Name, Pid) of
        true -> Name
    catch
        error:badarg ->
            {registered_name, []} = {registered_name, process_info(Pid, registered_name)},
            name(Pid, Number + 1)
    end.

-spec dead() -> pid().
dead() ->
    {Pid, Monitor} = spawn_monitor(fun() -> ok end),
    receive
        {'DOWN', Monitor, _, _, _} -> Pid
    end.

-spec exit_of(fun(() -> term())) -> term().
exit_of(Fun) ->
    try Fun() of
        Value -> {returned, Value}
    catch
        exit:Reason -> Reason
    end.

%% @doc Empties the mailbox.
-spec messages() -> [term()].
messages() ->
    receive
        Message -> [Message | messages()]
    after 0 -> []
    end.

%% @doc For what another process is sure to do next, and cannot tell by a message.
-spec until(fun(() -> boolean())) -> ok.
until(Condition) ->
    until(Condition, 100).

-spec until(fun(() -> boolean()), Spins :: integer()) -> ok.
until(Condition, Spins) ->
    case Condition() of
        true -> ok;
        false when Spins > 0 -> erlang:yield(), until(Condition, Spins - 1);
        false -> receive after 1 -> until(Condition, 0) end
    end.
