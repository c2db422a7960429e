%% A gen_server that keeps a log, and runs funs as its callbacks.
-module(log_server).

-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).

-export([start/0, start_link/0, start_link/1, put/2, add/2, read/1, run/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, handle_continue/2, terminate/2, code_change/3]).

start() ->
    {ok, Pid} = gen_server:start(?MODULE, fun() -> {ok, []} end, []),
    Pid.

start_link() -> gen_server:start_link(?MODULE, fun() -> {ok, []} end, []).
start_link(Name) -> gen_server:start_link(Name, ?MODULE, fun() -> {ok, []} end, []).

put(Server, Item) -> gen_server:call(Server, {put, Item}, infinity).
add(Server, Item) -> gen_server:cast(Server, {add, Item}).
read(Server) -> gen_server:call(Server, read, 60000).
%% The fun gets the caller and the log, and gives the callback's result.
run(Server, Fun) -> gen_server:call(Server, {run, Fun}, 60000).

init(Fun) -> Fun().

handle_call({put, Item}, _, Log) -> {reply, ok, Log ++ [Item]};
handle_call(read, _, Log) -> {reply, Log, Log};
handle_call({run, Fun}, From, Log) -> Fun(From, Log).

handle_cast({add, Item}, Log) -> {noreply, Log ++ [Item]};
handle_cast({run, Fun}, Log) -> Fun(Log).

handle_info(Message, Log) -> {noreply, Log ++ [{info, Message}]}.

handle_continue(Fun, Log) -> Fun(Log).

terminate(Reason, Log) ->
    [rewind_test:tell(Pid, {terminated, {Reason, Log}}) || Pid <- [get(observer)], is_pid(Pid)].

code_change(_, Log, Extra) -> {ok, Log ++ [{upgraded, Extra}]}.
