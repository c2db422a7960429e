%% @private
%% @doc Does the engine's jobs: what needs Erlang code, and must not depend on a user's process.
-module(rewind_worker).

-behaviour(gen_server).

-export([start_link/1, name_for/1, relay/1, is_buffered/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(NAMES, {rewind_worker_0, rewind_worker_1, rewind_worker_2, rewind_worker_3, rewind_worker_4, rewind_worker_5, rewind_worker_6, rewind_worker_7}).

-type index() :: non_neg_integer().

-spec start_link(index()) -> gen_server:start_ret().
start_link(Index) ->
    gen_server:start_link({local, element(Index + 1, ?NAMES)}, ?MODULE, Index, []).

%% @doc A worker to send timers to.
-spec name_for(non_neg_integer()) -> atom().
name_for(Number) ->
    element(Number rem tuple_size(?NAMES) + 1, ?NAMES).

-spec relay([{To :: term(), Message :: term()}]) -> ok.
relay(Parcels) ->
    Buffered = lists:filter(fun is_buffered/1, lists:usort([To || {To, _} <- Parcels, is_pid(To), node(To) =:= node()])),
    flush(Buffered),
    lists:foreach(fun send/1, Parcels),
    flush(Buffered).

%% @doc Under contention the VM gives such a mailbox a buffer per sender, and empties those in any
%% order. A message that one process sends for another could then pass, or be passed by, its own.
-spec is_buffered(pid()) -> boolean().
is_buffered(Pid) ->
    process_info(Pid, message_queue_data) =:= {message_queue_data, off_heap}.

%% To count a mailbox, the VM has to empty its buffers.
-spec flush([pid()]) -> ok.
flush(Pids) ->
    lists:foreach(fun(Pid) -> process_info(Pid, message_queue_len) end, Pids).

-spec send({term(), term()}) -> term().
send({To, Message}) ->
    try
        To ! Message
    catch
        %% A port may have closed, or a name gone, since the message was held.
        error:badarg -> ok
    end.

-spec init(index()) -> {ok, index()}.
init(Index) ->
    process_flag(trap_exit, true),
    %% Senders wait for their relays, whatever their own priority.
    process_flag(priority, high),
    ok = rewind_engine:ask({enlist, Index}),
    self() ! work,
    {ok, Index}.

-spec handle_call(term(), gen_server:from(), index()) -> {reply, ok, index(), timeout()}.
handle_call(_, _, Index) ->
    {reply, ok, Index, 100}.

-spec handle_cast(term(), index()) -> {noreply, index()}.
handle_cast(_, Index) ->
    {noreply, Index}.

-spec handle_info(term(), index()) -> {noreply, index(), timeout()}.
handle_info(work, Index) ->
    %% Nothing could tell how far a relay had got, so no job is taken by a process that can be found and killed.
    detach(fun() -> work(Index) end, [{priority, high}]),
    {noreply, Index, 100};
handle_info({expire, Checkpoint}, Index) ->
    _ = rewind_engine:ask({expire, Checkpoint}),
    {noreply, Index, 100};
handle_info({timeout, Timer, {_, _, _, _} = Order}, Index) ->
    rewind_timer:expired(Timer, Order),
    {noreply, Index, 100};
handle_info({save, Tape}, Index) ->
    detach(fun() -> rewind_record:save(Tape) end),
    {noreply, Index, 100};
handle_info(timeout, Index) ->
    %% The terms of finished jobs may be large.
    erlang:garbage_collect(),
    {noreply, Index, infinity};
handle_info(_, Index) ->
    {noreply, Index, 100}.

-spec terminate(term(), index()) -> ok.
terminate(_, Index) ->
    work(Index).

-spec work(index()) -> ok.
work(Index) ->
    case rewind_engine:ask({next_job, Index}) of
        none ->
            ok;
        {Work, Job} ->
            _ = perform(Work, fun() -> rewind_engine:ask({finish, Job}) end),
            work(Index)
    end.

-spec perform({atom(), term()}, Finish :: fun(() -> term())) -> term().
perform({relay, Parcels}, Finish) ->
    relay(Parcels),
    Finish();
perform({hooks, Hooks}, Finish) ->
    %% If this process is killed, the job is finished when its handle is freed.
    detach(fun() -> lists:foreach(fun rewind_hooks:run_apart/1, Hooks), Finish() end);
perform({reap, Pids}, _) ->
    detach(fun() -> rewind_reaper:reap(Pids) end);
perform({left_behind, Actions}, _) ->
    rewind_janitor:left_behind(Actions);
perform({gone, Pid}, _) ->
    rewind_nif:ask_dirty({gone, Pid}).

%% Slow work gets a process of its own, which stopping the application does not kill.
-spec detach(fun(() -> term())) -> true.
detach(Work) ->
    detach(Work, []).

-spec detach(fun(() -> term()), [{priority, high}]) -> true.
detach(Work, Options) ->
    Leave = fun() -> [group_leader(Leader, self()) || Leader <- [whereis(user)], is_pid(Leader)] end,
    is_pid(spawn_opt(fun() -> _ = Leave(), Work() end, Options)).
