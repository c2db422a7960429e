%% @private
%% @doc Sends and calls of a speculative process to other nodes.
-module(rewind_remote).

-export([send/3, reply/3, call/4, let_through/1, role/1, gone/2, announce_end/2]).
-export_type([exported/0]).

-include("../rewind_runtime.hrl").

-type remote() :: rewind_address:remote().
%% After `stable' the caller does the plain thing.
-type exported() :: ok | needless | stable | outsider | unreachable.

%% @doc What the engine of its node takes a process for. It costs a round trip. A process that
%% cannot be reached is `gone', and whatever is sent to it is tracked or dropped.
-spec role(term()) -> server | receiver | unknown | gone.
role(To) ->
    Node = rewind_address:is_remote(To) andalso is_alive() andalso rewind_address:node_of(To),
    case Node =/= false andalso rewind_carrier:connect(Node) of
        managed ->
            try
                erpc:call(Node, rewind_inbound, role, [there(To)])
            catch
                error:{erpc, noconnection} -> gone
            end;
        unreachable ->
            gone;
        _ ->
            unknown
    end.

-spec send(remote(), tell | ask, term()) -> exported().
send(To, Intent, Message) ->
    export(rewind_address:node_of(To), Intent, {send, there(To), Message}).

-spec reply(pid(), Alias :: reference(), term()) -> exported().
reply(To, Alias, Message) ->
    export(node(To), tell, {reply, To, Alias, Message}).

%% @doc If the callee turns out to be an outsider, the reply is ?OUTSIDER and it has not been called.
%% One that could spend half of its timeout in the callee's queue does not queue.
-spec call(remote(), Alias :: reference(), term(), timeout()) -> exported().
call(To, Alias, Message, Timeout) ->
    Kind = if Timeout < 4 * ?LAST_REMOTE_LOOK -> urgent_call; true -> call end,
    export(rewind_address:node_of(To), Kind, {call, there(To), Alias, Message}).

%% @doc A callee is down. If its node is, returns once that has rolled back what it has to.
-spec gone(remote(), Reason :: term()) -> ok.
gone(To, Reason) ->
    case Reason =:= noconnection andalso rewind_history:is_speculative() of
        true -> rewind_carrier:await_end(rewind_address:node_of(To));
        false -> ok
    end.

-spec there(remote()) -> pid() | atom() | reference().
there({Name, _}) -> Name;
there(To) -> To.

-spec export(node(), rewind_engine:export_kind(), rewind_inbound:body()) -> exported().
export(Node, Kind, Body) ->
    case rewind_sync:step(fun() -> rewind_engine:export(Node, Kind, Body) end) of
        no_session ->
            case is_alive() andalso rewind_carrier:connect(Node) of
                managed -> export(Node, Kind, Body);
                false -> unreachable;
                Standing -> Standing
            end;
        Result ->
            Result
    end.

%% @doc Returns once an outsider on another node has what this process has posted to it.
-spec let_through(term()) -> ok.
let_through(To) ->
    case rewind_address:is_remote(To) of
        true -> let_through(To, rewind_address:node_of(To));
        false -> ok
    end.

-spec let_through(remote(), node()) -> ok.
let_through(To, Node) ->
    Monitor = monitor(process, rewind_carrier:name(Node), [{alias, demonitor}]),
    _ =
        rewind_engine:export(Node, let_through, {let_through, there(To), Monitor}) =:= ok andalso
            receive
                {Monitor, done} -> ok;
                {'DOWN', Monitor, _, _, _} -> ok
            end,
    demonitor(Monitor, [flush]),
    receive
        {Monitor, done} -> ok
    after 0 -> ok
    end.

%% @doc Tells the watchers on other nodes that the caller has ended speculatively. A node without a
%% session has nothing speculative that waits for it, and hears once the end is stable.
-spec announce_end([pid() | port() | reference()], Reason :: term()) -> ok.
announce_end(Watchers, Reason) ->
    Abroad = lists:usort([Pid || Pid <- Watchers, is_pid(Pid), node(Pid) =/= node()]),
    Notice = {rewind_address:names(self()), Reason},
    _ = [rewind_engine:export(node(Pid), notice, {notice, Pid, Notice}) || Pid <- Abroad],
    ok.
