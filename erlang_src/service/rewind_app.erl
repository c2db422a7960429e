%% @private
%% @doc The application: a pool of workers, a janitor and a store, none of them on an ordinary checkpoint's way.
%% The first check starts it.
-module(rewind_app).

-behaviour(application).
-behaviour(supervisor).

-export([ensure_started/0]).
-export([start/2, prep_stop/1, stop/1, init/1]).

-spec ensure_started() -> ok.
ensure_started() ->
    case application:ensure_all_started(rewind) of
        {ok, _} -> ok;
        {error, Reason} -> error({rewind_not_started, Reason})
    end.

-spec start(application:start_type(), term()) -> {ok, pid()}.
start(_, _) ->
    {ok, _} = supervisor:start_link({local, rewind_sup}, ?MODULE, []).

%% @doc Nothing would enforce the limits of an open checkpoint, or run its hooks, so it is lost.
-spec prep_stop(State) -> State.
prep_stop(State) ->
    ok = rewind_engine:ask(shut_down),
    _ = rewind_engine:ask({patrol, 0, true}),
    State.

-spec stop(term()) -> ok.
stop(_) ->
    ok.

-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    Workers = [#{id => Index, start => {rewind_worker, start_link, [Index]}} || Index <- lists:seq(0, rewind_engine:ask(workers) - 1)],
    %% The store stops last, since the workers' last jobs may need it.
    Store = #{id => store, start => {rewind_store, start_link, []}},
    Janitor = #{id => janitor, start => {rewind_janitor, start_link, []}},
    {ok, {#{intensity => 100, period => 1}, [Store | Workers] ++ [Janitor]}}.
