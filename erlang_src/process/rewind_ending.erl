%% @private
%% @doc A process that ends while speculative stays, unseen by outsiders, until that is stable.
-module(rewind_ending).

-export([reason/1, wait/1, wait/2, die/1, abandon/0, await_stable/0, step/1, once_back/1]).

-include("../rewind_runtime.hrl").

%% @doc The exit reason of a process whose code has this outcome.
-spec reason(rewind_stack:outcome()) -> term().
reason({ok, _}) -> normal;
reason({exit, Reason, _}) -> Reason;
reason({error, Reason, Stack}) -> {Reason, Stack};
reason({throw, Thrown, Stack}) -> {{nocatch, Thrown}, Stack}.

%% @doc Returns once the process may really end, or does not return if the end is undone.
-spec wait(Reason :: term()) -> ok.
wait(Reason) ->
    case is_ordered(Reason) of
        true -> ok;
        false -> wait(Reason, fun sleep/0)
    end.

%% If `shutdown' is what its parent told it, the parent is a supervisor and cannot wait.
-spec is_ordered(Reason :: term()) -> boolean().
is_ordered(shutdown) ->
    #state{history = History} = rewind_state:read(),
    Order = {'EXIT', element(2, process_info(self(), parent)), shutdown},
    [told || {received, #bare{message = Message}, _} <- queue:to_list(History), Message =:= Order] =/= [];
is_ordered(_) ->
    false.

%% @doc The same, blocking in `Sleep', which says `stop' if the process cannot wait any longer.
-spec wait(Reason :: term(), Sleep :: fun(() -> term())) -> ok.
wait(Reason, Sleep) ->
    _ = abandon(),
    rewind_link:heed(),
    stay(Reason, Sleep).

-spec stay(Reason :: term(), Sleep :: fun(() -> term())) -> ok.
stay(Reason, Sleep) ->
    case rewind_proc_lib:end_start(Reason) orelse finish(Reason) of
        ok ->
            rewind_heir:announce(),
            %% A watcher that comes after this look finds the end in the engine. One that came just
            %% before shows only once the signals are fetched, and a caller's monitor may lag its post.
            absorb(),
            _ = rewind_mailbox:inspect(message_queue_len),
            #state{stash = Stash, view = View} = rewind_state:read(),
            Callers = [From || #post{from = From, message = {Label, _, _}} <- Stash ++ View, Label =:= '$gen_call' orelse Label =:= system],
            [{links, Links}, {monitored_by, Monitors}] = process_info(self(), [links, monitored_by]),
            Watchers = lists:usort([Pid || Pid <- Callers ++ Links ++ Monitors, is_pid(Pid), node(Pid) =:= node()]),
            _ = [rewind_engine:run({notice, self(), Watcher}) || Watcher <- Watchers],
            rewind_cluster:announce_end(Links ++ Monitors, Reason),
            put(?ONCE_BACK, []),
            try
                linger(Sleep)
            catch
                exit:?SIGNAL ->
                    %% Those that saw the end have unlinked, and would miss the reason of the next.
                    rewind_reaper:await([], [Pid || Pid <- Links, is_pid(Pid), node(Pid) =:= node()]),
                    _ = [Fun() || Fun <- lists:reverse(get(?ONCE_BACK))],
                    exit(?SIGNAL)
            after
                erase(?ONCE_BACK)
            end;
        _ ->
            ok
    end.

-spec finish(Reason :: term()) -> ok | stable.
finish(Reason) ->
    _ = rewind_state:is_speculative() andalso take_calls(),
    step({'end', Reason}).

%% A call to an outsider is made for real, and this process would neither answer it nor die.
-spec take_calls() -> term().
take_calls() ->
    rewind_engine:ask({role, self()}) =:= unknown andalso begin
        ok = rewind_engine:run({role, receiver}),
        rewind_history:add_effect(fun() -> rewind_engine:run({role, unknown}) end, none)
    end.

%% @doc While an end is being undone, puts something off until those that saw it are back too. It is
%% dropped if the spawn is undone as well, or if the process had not ended.
-spec once_back(fun(() -> term())) -> ok.
once_back(Fun) ->
    _ = [put(?ONCE_BACK, [Fun | Funs]) || Funs <- [get(?ONCE_BACK)], is_list(Funs)],
    ok.

-spec linger(fun(() -> term())) -> ok.
linger(Sleep) ->
    rewind_ended:serve(),
    case rewind_state:is_speculative() andalso Sleep() =/= stop of
        true ->
            absorb(),
            linger(Sleep);
        false ->
            ok
    end.

-spec sleep() -> news | timeout.
sleep() ->
    rewind_engine:sleep(idle, infinity).

%% @doc Ends the process as an exit signal would: no `catch', `after' or `terminate' runs.
-spec die(Reason :: term()) -> no_return().
die(Reason) ->
    _ = is_ordered(Reason) orelse begin _ = abandon(), stay(Reason, fun sleep/0) end,
    exit(self(), Reason),
    exit(Reason).

%% @doc Rolls back the checkpoints that the process has left open. True if there were any.
-spec abandon() -> boolean().
abandon() ->
    case rewind_state:read() of
        #state{opened = true} = State ->
            rewind_state:write(State#state{opened = false}),
            Any = step(abandon) =:= true,
            _ = Any andalso absorb(),
            Any;
        #state{} ->
            false
    end.

%% @doc Blocks until the process is stable, unless it has a checkpoint of its own open.
-spec await_stable() -> ok.
await_stable() ->
    ok = rewind_context:leave(0, infinity).

%% @doc A process that has ended has no use for the error of a checkpoint that failed.
-spec step(rewind_nif:request()) -> term().
step(Request) ->
    rewind_history:guard_resuming(),
    case rewind_engine:run(Request) of
        rewound ->
            absorb(),
            step(Request);
        stable ->
            absorb(),
            stable;
        Result ->
            Result
    end.

-spec absorb() -> ok.
absorb() ->
    rewind_history:absorb(),
    rewind_history:guard_resuming().
