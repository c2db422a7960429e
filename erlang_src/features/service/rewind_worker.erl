%% @private
%% @doc Does the engine's jobs: what needs Erlang code, and must not depend on a user's process.
-module(rewind_worker).

-behaviour(gen_server).

-export([start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-type index() :: non_neg_integer().

-spec start_link(index()) -> gen_server:start_ret().
start_link(Index) ->
    gen_server:start_link({local, rewind_services:worker(Index)}, ?MODULE, Index, []).

-spec init(index()) -> {ok, index()}.
init(Index) ->
    process_flag(trap_exit, true),
    %% Senders wait for their relays, whatever their own priority.
    process_flag(priority, high),
    ok = rewind_query:enlist(Index),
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
    _ = rewind_query:expire(Checkpoint),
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
    case rewind_query:next_job(Index) of
        none ->
            ok;
        {Work, Job} ->
            _ = perform(Work, fun() -> rewind_query:finish_job(Job) end),
            work(Index)
    end.

-spec perform({atom(), term()}, Finish :: fun(() -> term())) -> term().
perform({relay, Parcels}, Finish) ->
    rewind_relay:send(Parcels),
    Finish();
perform({hooks, Hooks}, Finish) ->
    %% If this process is killed, the job is finished when its handle is freed.
    detach(fun() -> lists:foreach(fun rewind_hooks:run_apart/1, Hooks), Finish() end);
perform({reap, Pids}, _) ->
    detach(fun() -> rewind_reaper:reap(Pids) end);
perform({left_behind, Actions}, _) ->
    rewind_janitor:left_behind(Actions);
perform({gone, Pid}, _) ->
    rewind_query:gone(Pid).

%% Slow work gets a process of its own, which stopping the application does not kill.
-spec detach(fun(() -> term())) -> true.
detach(Work) ->
    detach(Work, []).

-spec detach(fun(() -> term()), [{priority, high}]) -> true.
detach(Work, Options) ->
    Leave = fun() -> [group_leader(Leader, self()) || Leader <- [whereis(user)], is_pid(Leader)] end,
    is_pid(spawn_opt(fun() -> _ = Leave(), Work() end, Options)).
