%% @private
%% @doc The application: a pool of workers, a janitor and a store, none of them on an ordinary checkpoint's way.
%% The first check starts it.
-module(rewind_app).

-behaviour(application).
-behaviour(supervisor).

-export([start/2, prep_stop/1, stop/1, init/1]).

%% The application's master is the parent of the supervisor, unless that was running before.
-type state() :: started | {adopted, pid()}.

-spec start(application:start_type(), term()) -> {ok, pid(), state()} | {error, term()}.
start(_, _) ->
    case start_supervisor() of
        {ok, Supervisor} ->
            {ok, Supervisor, started};
        {error, {already_started, Supervisor}} ->
            link(Supervisor),
            {ok, Supervisor, {adopted, Supervisor}};
        Error ->
            Error
    end.

-spec start_supervisor() -> {ok, pid()} | {error, term()}.
start_supervisor() ->
    case rewind_assumptions:verify() of
        ok -> supervisor:start_link({local, rewind_sup}, ?MODULE, []);
        Refusal -> Refusal
    end.

%% @doc Nothing would enforce the limits of an open checkpoint, or run its hooks, so it is lost.
-spec prep_stop(state()) -> state().
prep_stop(State) ->
    ok = rewind_query:shut_down(),
    _ = rewind_query:patrol(0, true),
    %% A supervisor obeys the exit signal of its parent alone.
    _ = [gen_server:stop(Pid, shutdown, infinity) || {adopted, Pid} <- [State], is_process_alive(Pid)],
    State.

-spec stop(term()) -> ok.
stop(_) ->
    ok.

-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    rewind_preload:runtime(),
    Indexes = lists:seq(0, rewind_query:workers() - 1),
    Workers = [#{id => Index, start => {rewind_worker, start_link, [Index]}} || Index <- Indexes],
    %% The store stops last, since the workers' last jobs may need it.
    Store = #{id => store, start => {rewind_store, start_link, []}},
    Janitor = #{id => janitor, start => {rewind_janitor, start_link, []}},
    {ok, {#{intensity => 100, period => 1}, [Store | Workers] ++ [Janitor]}}.
