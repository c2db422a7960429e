%% @private
%% @doc Calls that change the world outside. They are let through, and reported or refused.
-module(rewind_outside).

-export([act/2, address/2, request/2, device/2, open_port/3, notify/3, returned/1]).

-include("../../rewind_runtime.hrl").

%% How long a kill waits for what the killer has seen of its victim to be stable, and how often it looks.
-define(PATIENCE, 1000).
-define(LOOK, 5).

-type site() :: rewind_effects:site().
-type call() :: {module(), atom(), list()}.

-spec act(site(), call()) -> term().
act(Site, Call) ->
    case ?IS_IDLE of
        true ->
            plain(Call);
        false ->
            report(Site, Call),
            rewind_answers:requested(Call, plain(Call))
    end.

%% @doc The same, for a call whose first argument names a process or port. It must not overtake
%% what is held for that.
-spec address(site(), call()) -> term().
address(Site, {_, _, [Target | _]} = Call) ->
    case ?IS_IDLE of
        true ->
            plain(Call);
        false ->
            report(Site, Call),
            rewind_send:let_through(if is_tuple(Target) -> rewind_address:server(Target); true -> Target end),
            _ = rewind_course:is_untracked() orelse announce_end(Call),
            rewind_answers:requested(Call, plain(Call))
    end.

-spec announce_end(call()) -> term().
announce_end({erlang, Exit, [Target, Reason | _]}) when Exit =:= exit; Exit =:= exit_signal ->
    announce_exit(rewind_alias:addressee(Target), Reason);
announce_end({_, stop, [Server | _]}) ->
    rewind_spawn:claim_children(rewind_address:server(Server));
announce_end(_) ->
    ok.

-spec announce_exit(term(), Reason :: term()) -> term().
announce_exit(Pid, Reason) when ?IS_LOCAL(Pid), Pid =/= self(), Reason =/= normal ->
    rewind_spawn:claim_children(Pid),
    IsFatal = Reason =:= kill orelse process_info(Pid, trap_exit) =:= {trap_exit, false},
    IsFatal andalso prepare_kill(Pid, rewind_deadline:from_now(?PATIENCE));
announce_exit(_, _) ->
    ok.

%% The wait has to end, since the checkpoint that it is for may be stuck on the victim.
-spec prepare_kill(pid(), rewind_deadline:t()) -> ok.
prepare_kill(Victim, Deadline) ->
    case {rewind_sync:step(fun() -> rewind_engine:killing(Victim) end), rewind_deadline:remaining(Deadline)} of
        {{wait, Segment}, Left} when Left =/= 0 ->
            _ = rewind_engine:sleep(Segment, min(Left, ?LOOK)),
            rewind_sync:catch_up(),
            prepare_kill(Victim, Deadline);
        _ ->
            ok
    end.

%% @doc `gen:call' and `gen:send_request'. A managed server tracks the call, as it does any that
%% uninstrumented code makes.
-spec request(site(), call()) -> term().
request(Site, {_, _, [Server, Label | _]} = Call) ->
    Pid = not ?IS_IDLE andalso Label =:= '$gen_call' andalso rewind_address:server(Server),
    case ?IS_LOCAL(Pid) andalso rewind_query:role(Pid) of
        server -> plain(Call);
        _ -> address(Site, Call)
    end.

%% @doc Output to a device. What goes to the console is a trace of what ran, as a log is.
-spec device(site(), call()) -> term().
device(Site, {_, _, [Device | _]} = Call) ->
    case lists:member(Device, [standard_io, standard_error, user, group_leader()]) of
        true -> plain(Call);
        false -> address(Site, Call)
    end.

%% @doc What the port's program does stays done, but a replay must not leak the port.
-spec open_port(site(), term(), list()) -> port().
open_port(Site, Name, Settings) ->
    rewind_effects:report(Site, {erlang, open_port, 2}),
    Speculative = rewind_effects:begin_shared_change(),
    Port = open_port(Name, Settings),
    _ = Speculative andalso rewind_history:add_effect(fun() -> close(Port) end, none),
    Port.

-spec close(port()) -> ok.
close(Port) ->
    rewind_relink:sever(Port),
    _ = try port_close(Port) catch error:badarg -> true end,
    rewind_discard:about([{from, Port}]),
    flush(Port).

-spec flush(port()) -> ok.
flush(Port) ->
    receive
        {Port, _} -> flush(Port)
    after 0 -> ok
    end.

%% @doc `gen_event:notify/2', which is only a send.
-spec notify(site(), term(), term()) -> ok.
notify(_, Manager, Event) ->
    case not ?IS_IDLE andalso rewind_address:server(Manager) of
        Nobody when Nobody =:= false; Nobody =:= undefined ->
            gen_event:notify(Manager, Event);
        To ->
            _ = rewind_send:send(To, {notify, Event}),
            ok
    end.

-spec report(site(), call()) -> ok.
report(Site, {Module, Function, Arguments}) ->
    rewind_effects:report(Site, {Module, Function, length(Arguments)}).

%% The cheap calls are spelt out, which saves looking them up each time. The others keep a frame
%% here, lest a fun that they tail-call take the caller for one that tests for ?UNWIND.
-spec plain(call()) -> term().
plain({counters, add, [Counters, Index, Amount]}) -> counters:add(Counters, Index, Amount);
plain({atomics, add, [Atomics, Index, Amount]}) -> atomics:add(Atomics, Index, Amount);
plain({atomics, add_get, [Atomics, Index, Amount]}) -> atomics:add_get(Atomics, Index, Amount);
plain({atomics, put, [Atomics, Index, Value]}) -> atomics:put(Atomics, Index, Value);
plain({Module, Function, Arguments}) -> ?MODULE:returned(apply(Module, Function, Arguments)).

-spec returned(Value) -> Value.
returned(Value) ->
    Value.
