%% Code that is not instrumented, as in the shell or someone else's library.
-module(plain).


-export([call/2, apply/1, swallow/1, recv/1, eval/2, server/0, relay/0, supervise/1, child/1]).
-export([in_helper/1, detached/0, register_name/2, whereis_name/1]).
-export([init/1, handle_call/3, handle_cast/2]).

call(Server, Request) -> gen_server:call(Server, Request, 60000).

%% Leaves a frame under the fun. It takes a later call to keep the emulator from making this a tail call.
apply(Fun) ->
    Value = Fun(),
    erlang:yield(),
    Value.

swallow(Fun) ->
    try Fun() catch _:_ -> swallowed end.

recv(Timeout) ->
    receive Message -> {ok, Message} after Timeout -> timeout end.

%% Runs the fun in a linked process, and waits for it.
in_helper(Fun) ->
    {Self, Ref} = {self(), make_ref()},
    spawn_link(fun() -> Self ! {Ref, Fun()} end),
    receive {Ref, Value} -> Value end.

%% A child that nobody waits for. It runs each `{From, Fun}', and answers `{ran, Value}'.
detached() ->
    spawn(fun Loop() -> receive {From, Fun} -> From ! {ran, catch Fun()}, Loop() end end).

%% A registry that holds up the start of a server until it is told `go'.
register_name({Name, Test}, Pid) ->
    register(Name, Pid),
    Test ! {registered, Pid},
    receive go -> yes end.

whereis_name({Name, _}) -> whereis(Name).

%% Evaluates as the shell does.
eval(Source, Bindings) ->
    {ok, Tokens, _} = erl_scan:string(Source),
    {ok, Expressions} = erl_parse:parse_exprs(Tokens),
    {value, Value, _} = erl_eval:exprs(Expressions, Bindings),
    Value.

%% Logs its requests, and answers each call with the log.
server() ->
    {ok, Pid} = gen_server:start(?MODULE, server, []),
    Pid.

%% Answers each call, which is a fun, with its value.
relay() ->
    {ok, Pid} = gen_server:start(?MODULE, relay, []),
    Pid.

supervise(Start) ->
    {ok, Supervisor} = supervisor:start_link(?MODULE, {supervisor, Start}),
    unlink(Supervisor),
    Supervisor.

child(Supervisor) ->
    [{_, Pid, _, _}] = supervisor:which_children(Supervisor),
    Pid.

init(server) -> {ok, []};
init(relay) -> {ok, relay};
init({supervisor, Start}) -> {ok, {#{intensity => 10}, [#{id => child, start => Start, shutdown => 60000}]}}.

handle_call(Fun, _, relay) -> {reply, Fun(), relay};
handle_call(Request, _, Log) -> {reply, Log ++ [Request], Log ++ [Request]}.
handle_cast(Request, Log) -> {noreply, Log ++ [Request]}.
