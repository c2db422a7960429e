%% A managed server that runs funs, its `init/1' among them.
-module(runner).
-behaviour(gen_server).

-compile({parse_transform, rewind_transform}).

-export([start/0, run/2, init/1, handle_call/3, handle_cast/2, terminate/2]).

start() ->
    {ok, Pid} = gen_server:start(?MODULE, fun() -> {ok, none} end, []),
    Pid.

run(Server, Fun) -> gen_server:call(Server, Fun, infinity).

init(Fun) -> Fun().

handle_call(Fun, _, State) -> {reply, Fun(), State}.
handle_cast(_, State) -> {noreply, State}.

terminate(_, Last) -> is_function(Last) andalso Last().
