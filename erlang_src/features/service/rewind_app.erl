%% @private
%% @doc The application: a pool of workers, a janitor and a store, none of them on an ordinary checkpoint's way.
%% The first check starts it.
-module(rewind_app).

-behaviour(application).
-behaviour(supervisor).

-export([ensure_started/0]).
-export([start/2, prep_stop/1, stop/1, init/1]).

%% How long the application controller may keep silent before it is taken to be blocked.
-define(PATIENCE, 500).

%% The application's master is the parent of the supervisor, unless that was running before.
-type state() :: started | {adopted, pid()}.

%% @doc The application controller answers nobody while it waits for an application to stop, and that one may be
%% waiting for the caller. Then the supervisor runs on its own until the controller is free to start the application.
-spec ensure_started() -> ok.
ensure_started() ->
    case whereis(rewind_janitor) =:= undefined andalso await(apart(fun start_somehow/0), infinity) of
        {ok, _} -> ok;
        {error, Reason} -> rewind_assumptions:refuse(Reason);
        %% It may be starting or stopping, and the caller will try again.
        false -> timer:sleep(1)
    end.

-spec start_somehow() -> {ok, term()} | {error, term()}.
start_somehow() ->
    start_somehow(apart(fun() -> application:ensure_all_started(rewind) end)).

-spec start_somehow(Asking :: reference()) -> {ok, term()} | {error, term()}.
start_somehow(Asking) ->
    case await(Asking, 50) of
        {ok, _} = Started ->
            Started;
        Otherwise ->
            case {is_controller_free(), Otherwise} of
                {false, _} -> start_alone();
                {true, timeout} -> start_somehow(Asking);
                {true, Error} -> Error
            end
    end.

%% While the node stops, the controller of OTP 25 is silent, and later ones answer with an error.
-spec is_controller_free() -> boolean().
is_controller_free() ->
    try
        lists:keymember(kernel, 1, application:which_applications(?PATIENCE))
    catch
        _:_ -> false
    end.

-spec start_alone() -> {ok, term()} | {error, term()}.
start_alone() ->
    process_flag(trap_exit, true),
    case start_supervisor() of
        {ok, Supervisor} -> {ok, unlink(Supervisor)};
        {error, {already_started, Supervisor}} -> {ok, Supervisor};
        Error -> Error
    end.

%% In a process that the caller's application does not kill as it stops.
-spec apart(fun(() -> {ok, term()} | {error, term()})) -> reference().
apart(Fun) ->
    {_, Monitor} = spawn_monitor(fun() ->
        group_leader(hd([Pid || Name <- [user, init], Pid <- [whereis(Name)], is_pid(Pid)]), self()),
        exit({returned, Fun()})
    end),
    Monitor.

-spec await(reference(), timeout()) -> {ok, term()} | {error, term()} | timeout.
await(Monitor, Timeout) ->
    receive
        {'DOWN', Monitor, _, _, {returned, Result}} -> Result;
        {'DOWN', Monitor, _, _, Reason} -> {error, Reason}
    after Timeout -> timeout
    end.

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
    ok = rewind_engine:ask(shut_down),
    _ = rewind_engine:ask({patrol, 0, true}),
    %% A supervisor obeys the exit signal of its parent alone.
    _ = [gen_server:stop(Pid, shutdown, infinity) || {adopted, Pid} <- [State], is_process_alive(Pid)],
    State.

-spec stop(term()) -> ok.
stop(_) ->
    ok.

-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    rewind_preload:runtime(),
    Workers = [#{id => Index, start => {rewind_worker, start_link, [Index]}} || Index <- lists:seq(0, rewind_engine:ask(workers) - 1)],
    %% The store stops last, since the workers' last jobs may need it.
    Store = #{id => store, start => {rewind_store, start_link, []}},
    Janitor = #{id => janitor, start => {rewind_janitor, start_link, []}},
    {ok, {#{intensity => 100, period => 1}, [Store | Workers] ++ [Janitor]}}.
