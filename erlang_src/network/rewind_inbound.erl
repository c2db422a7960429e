%% @private
%% @doc What a carrier does with the posts that come from another node: it finds their receivers.
-module(rewind_inbound).

-export([resolve/1, role/1, run/2, admit/3]).
-export_type([body/0, inbound/0, errand/0]).

-include("../rewind_runtime.hrl").

-dialyzer({no_improper_lists, resolve/3}).

-type to() :: pid() | atom() | reference().
%% A post on the wire. This is part of the protocol: a change needs a new version of it.
-type body() ::
    {send, to(), Message :: term()}
    | {reply, pid(), Alias :: reference(), Message :: term()}
    | {call, pid() | atom(), Alias :: reference(), Message :: term()}
    | {notice, Watcher :: pid(), {Names :: [pid() | {atom(), node()}], Reason :: term()}}
    | {spawn, Child :: pid(), Go :: reference()}
    | {let_through, to(), Alias :: reference()}.
-type inbound() :: {direct | alias | notice, pid() | none, term()}.
-type answer() :: {Alias :: reference(), Message :: term()}.
-type errand() ::
    {relay, {term(), term()}}
    | {admit, pid(), rewind_engine:post_id()}
    | {started, pid(), Go :: reference(), rewind_engine:point() | none}
    | {ended, pid()}.

%% @doc The bodies as the engine takes them, and what to send back once it has handled them.
-spec resolve(term()) -> {ok, [inbound()], [answer()]} | malformed.
resolve(Bodies) ->
    resolve(Bodies, [], []).

-spec resolve(term(), [inbound()], [answer()]) -> {ok, [inbound()], [answer()]} | malformed.
resolve([], Inbound, Answers) ->
    {ok, lists:reverse(Inbound), Answers};
resolve([{call, To, Alias, Message} | Bodies], Inbound, Answers) when is_reference(Alias) ->
    Callee = receiver(To),
    case is_pid(Callee) andalso role(Callee) of
        unknown -> resolve(Bodies, [{direct, none, none} | Inbound], [{Alias, {[alias | Alias], ?OUTSIDER}} | Answers]);
        %% If nobody is there, the caller's monitor says so.
        Gone when Gone =:= gone; not Gone -> resolve(Bodies, [{direct, none, none} | Inbound], Answers);
        _ -> resolve(Bodies, [{direct, Callee, Message} | Inbound], Answers)
    end;
resolve([{reply, To, Alias, Message} | Bodies], Inbound, Answers) when is_reference(Alias) ->
    resolve(Bodies, [{alias, receiver(To), {Alias, Message}} | Inbound], Answers);
resolve([{send, To, Message} | Bodies], Inbound, Answers) ->
    resolve(Bodies, [send(To, Message) | Inbound], Answers);
resolve([{notice, To, {Names, _} = Notice} | Bodies], Inbound, Answers) when length(Names) > 0 ->
    resolve(Bodies, [{notice, receiver(To), Notice} | Inbound], Answers);
resolve([{spawn, To, Go} | Bodies], Inbound, Answers) when is_reference(Go) ->
    resolve(Bodies, [{direct, receiver(To), Go} | Inbound], Answers);
resolve([{let_through, To, Alias} | Bodies], Inbound, Answers) when is_reference(Alias) ->
    resolve(Bodies, [send(To, none) | Inbound], [{Alias, {Alias, done}} | Answers]);
resolve(_, _, _) ->
    malformed.

-spec role(term()) -> server | receiver | unknown | gone.
role(To) ->
    Pid = receiver(To),
    try is_pid(Pid) andalso rewind_query:role(Pid) of
        false -> gone;
        unknown ->
            case {rewind_callee:is_managed(Pid), is_process_alive(Pid)} of
                {true, true} -> role(Pid);
                {false, true} -> unknown;
                {_, false} -> gone
            end;
        Role -> Role
    catch
        %% A pid of an earlier run of this node has its name, but is not local.
        error:badarg -> gone
    end.

%% The engine holds a message for a port or an unknown alias as a post to a process that takes none.
-spec send(term(), term()) -> inbound().
send(To, Message) ->
    case rewind_address:resolve(To) of
        Pid when is_pid(Pid) -> {direct, receiver(Pid), Message};
        Alias when is_reference(Alias) -> {alias, or_nobody(rewind_query:alias_owner(Alias)), {Alias, Message}};
        Port when is_port(Port) -> {alias, or_nobody(none), {Port, Message}};
        _ -> {direct, none, none}
    end.

-spec or_nobody(pid() | none) -> pid() | none.
or_nobody(none) -> receiver(rewind_sup);
or_nobody(Owner) -> Owner.

%% It need not be alive: asking would make the carrier wait for a busy process.
-spec receiver(term()) -> pid() | none.
receiver(To) when ?IS_LOCAL(To) -> To;
receiver(Name) when is_atom(Name) -> hd([Pid || Pid <- [whereis(Name)], is_pid(Pid)] ++ [none]);
receiver(_) -> none.

%% @doc Looks at a call that has queued for this long since the last look. Its timeout is not known
%% here, so the last look ends the wait.
-spec admit(pid(), rewind_engine:post_id(), Period :: pos_integer()) -> term().
admit(To, Id, Period) ->
    rewind_query:admit(To, Id, Period >= ?LAST_REMOTE_LOOK) =:= false andalso
        erlang:send_after(2 * Period, self(), {admit, To, Id, 2 * Period}).

%% @doc Runs an errand of the engine's, in the carrier for `Node'.
-spec run(node(), errand()) -> term().
run(_, {relay, Parcel}) ->
    rewind_relay:send([Parcel]);
run(_, {admit, To, Id}) ->
    erlang:send_after(?FIRST_LOOK, self(), {admit, To, Id, ?FIRST_LOOK});
run(_, {started, Child, Go, Point}) ->
    Child ! {Go, Point};
run(Node, {ended, Pid}) ->
    [
        rewind_query:export_notice(Node, {notice, Watcher, {rewind_address:names(Pid), noproc}}, Pid)
     || {monitored_by, Watchers} <- [process_info(Pid, monitored_by)], Watcher <- lists:usort(Watchers),
        node(Watcher) =:= Node
    ].
