%% @private
%% @doc Reaches the application's processes, and starts them for the first check.
-module(rewind_services).

-export([ensure_started/0, worker/1, format_error/2]).

%% How long the application controller may keep silent before it is taken to be blocked.
-define(PATIENCE, 500).
-define(WORKERS, {
    rewind_worker_0, rewind_worker_1, rewind_worker_2, rewind_worker_3,
    rewind_worker_4, rewind_worker_5, rewind_worker_6, rewind_worker_7
}).

%% @doc A worker to send timers to.
-spec worker(non_neg_integer()) -> atom().
worker(Number) ->
    element(Number rem tuple_size(?WORKERS) + 1, ?WORKERS).

%% @doc The application controller answers nobody while it waits for an application to stop, and that one may be
%% waiting for the caller. Then the supervisor runs on its own until the controller is free to start the application.
-spec ensure_started() -> ok.
ensure_started() ->
    case whereis(rewind_janitor) =:= undefined andalso await(apart(fun start_somehow/0), infinity) of
        {ok, _} -> ok;
        {error, Reason} -> refuse(Reason);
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
                {false, _} -> start_alone(rewind_app);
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

%% Does what the controller would do with the application's callback module.
-spec start_alone(module()) -> {ok, term()} | {error, term()}.
start_alone(Application) ->
    process_flag(trap_exit, true),
    case Application:start(normal, []) of
        {ok, Supervisor, _} -> {ok, unlink(Supervisor)};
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

%% Raises the error of a start that has failed, with its explanation if the self-check has refused it.
-spec refuse(Reason :: term()) -> no_return().
refuse({rewind, {{unsupported_vm, _, _} = Refusal, _}}) ->
    refuse(Refusal);
refuse({unsupported_vm, _, _} = Refusal) ->
    erlang:error({rewind_not_started, Refusal}, none, [{error_info, #{module => ?MODULE}}]);
refuse(Reason) ->
    error({rewind_not_started, Reason}).

%% @doc Elixir takes only binaries here.
-spec format_error(term(), erlang:stacktrace()) -> #{general => binary(), reason => binary()}.
format_error({rewind_not_started, {unsupported_vm, _, Explanation}}, _) ->
    #{reason => <<"Rewind has refused to start">>, general => Explanation};
format_error(_, _) ->
    #{}.
