%% @private
%% @doc What the names of processes stand for.
-module(rewind_address).

-export([resolve/1, server/1, key/1, is_remote/1, node_of/1, names/1]).
-export_type([remote/0]).

-include("../rewind_runtime.hrl").

-type remote() :: pid() | {atom(), node()} | reference().

%% @doc Where a message goes, if anywhere.
-spec resolve(term()) -> pid() | port() | reference() | {atom(), node()} | none.
resolve(To) when is_pid(To); is_port(To); is_reference(To) ->
    To;
resolve(Name) when is_atom(Name) ->
    case whereis(Name) of
        undefined -> none;
        Registered -> Registered
    end;
resolve({Name, Node}) when is_atom(Name), Node =:= node() ->
    resolve(Name);
resolve({Name, Node} = To) when is_atom(Name), is_atom(Node) ->
    To;
resolve(_) ->
    none.

%% @doc The process that a server reference names, or the reference if only another node knows.
-spec server(term()) -> term().
server(Pid) when is_pid(Pid) -> Pid;
server(Name) when is_atom(Name) -> whereis(Name);
server({global, Name}) -> global:whereis_name(Name);
server({via, Module, Name}) when is_atom(Module) ->
    try
        Module:whereis_name(Name)
    catch
        %% The original call gives this error its usual form.
        Class:Reason when {Class, Reason} =/= {exit, ?SIGNAL} -> undefined
    end;
server({Name, Node}) when is_atom(Name), Node =:= node() -> whereis(Name);
server({Name, Node} = Remote) when is_atom(Name), is_atom(Node) -> Remote;
server(_) -> undefined.

%% @doc What the engine knows a destination by, other than a local process.
-spec key(term()) -> non_neg_integer().
key(To) ->
    erlang:phash2(To, 1 bsl 32).

-spec is_remote(term()) -> boolean().
is_remote({Name, Node}) -> is_atom(Name) andalso is_atom(Node) andalso Node =/= node();
is_remote(To) -> (is_pid(To) orelse is_reference(To)) andalso node(To) =/= node().

-spec node_of(remote()) -> node().
node_of({_, Node}) -> Node;
node_of(To) -> node(To).

%% @doc What other nodes may know a local process as.
-spec names(pid()) -> [pid() | {atom(), node()}, ...].
names(Pid) ->
    [Pid | [{Name, node()} || {registered_name, Name} <- [process_info(Pid, registered_name)]]].
