%% @private
%% @doc What others learn of a process that has ended speculatively, and is really still there.
%% Whoever is shown the end depends on it from then on, so only a speculative process is shown it.
-module(rewind_ended).

-export([has_ended/1, is_known/1, seen/1, as_dead/2, await_exit/1, delegate/2, serve/0]).

-include("../rewind_runtime.hrl").

%% Tags what a process asks of one that has ended.
-define(REQUEST, '$rewind_request').
%% How long a process is waited for once its end is stable, and how often it is looked at meanwhile.
-define(PATIENCE, 1000).
-define(LOOK, 5).

%% @doc Whether the term is a process that has ended speculatively, or a port that its end closes.
%% If so, the caller's stretch joins that end.
-spec has_ended(term()) -> boolean().
has_ended(Pid) when is_pid(Pid), Pid =/= self() ->
    case get(?STATE) of
        #state{untracked = false} -> is_known(Pid) orelse (rewind_state:is_speculative() andalso observe(Pid));
        _ -> false
    end;
has_ended(Port) when is_port(Port), node(Port) =:= node() ->
    case {erlang:port_info(Port, connected), erlang:port_info(Port, links)} of
        {{_, Owner}, {_, Links}} -> lists:member(Owner, Links) andalso has_ended(Owner);
        _ -> false
    end;
has_ended(_) ->
    false.

-spec observe(pid()) -> boolean().
observe(Pid) ->
    case notice(Pid) of
        none ->
            false;
        Id ->
            Notice = #post{id = Id, from = Pid, kind = failed_call},
            case rewind_mailbox:join(Notice, none) of
                retry -> observe(Pid);
                Result -> Result =:= consumed
            end
    end.

-spec notice(pid()) -> rewind_nif:post_id() | none.
notice(Pid) ->
    Asks = node(Pid) =:= node() andalso not is_map_key(Pid, (rewind_state:read())#state.ended),
    _ = Asks andalso rewind_engine:run({notice, Pid, self()}) =:= true andalso rewind_history:sync(),
    case rewind_state:read() of
        #state{ended = #{Pid := {Id, _}}} -> Id;
        #state{} -> none
    end.

%% @doc Whether the caller depends on the end of the process already.
-spec is_known(term()) -> boolean().
is_known(Pid) ->
    is_map_key({ended, Pid}, (rewind_state:read())#state.masked).

%% @doc The caller has come to depend on the end of the process. An idle caller asks the VM alone,
%% so the process has to be gone by the time that it is idle again.
-spec seen(pid() | {atom(), node()}) -> ok.
seen(Pid) ->
    _ =
        is_pid(Pid) andalso node(Pid) =:= node() andalso not is_known(Pid) andalso
            rewind_history:add_effect(none, fun() -> await_exit(Pid) end),
    rewind_monitor:mask({ended, Pid}).

%% @doc Waits for a process that is on its way out, unless its `terminate' is slow or calls the caller.
-spec await_exit(pid()) -> ok.
await_exit(Pid) ->
    await_exit(Pid, monitor(process, Pid), rewind_receive:deadline(?PATIENCE)).

-spec await_exit(pid(), reference(), rewind_receive:deadline()) -> ok.
await_exit(Pid, Monitor, Deadline) ->
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    after ?LOOK ->
        case rewind_receive:remaining(Deadline) =:= 0 orelse rewind_reaper:is_calling_me(Pid, [gen, rewind_call]) of
            true ->
                demonitor(Monitor, [flush]),
                ok;
            false ->
                await_exit(Pid, Monitor, Deadline)
        end
    end.

%% @doc Makes a call about a process that is really dead, so that it fails in its own way. An
%% exception names `Ended' in that one's place.
-spec as_dead(Ended :: term(), fun((pid()) -> Result)) -> Result.
as_dead(Ended, Call) ->
    {Dead, Monitor} = spawn_monitor(erlang, self, []),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end,
    try
        Call(Dead)
    catch
        Class:Reason:Stack -> erlang:raise(Class, replace(Dead, Ended, Reason), replace(Dead, Ended, Stack))
    end.

-spec replace(term(), term(), term()) -> term().
replace(Old, New, Old) -> New;
replace(Old, New, [Head | Tail]) -> [replace(Old, New, Head) | replace(Old, New, Tail)];
replace(Old, New, Tuple) when is_tuple(Tuple) -> list_to_tuple(replace(Old, New, tuple_to_list(Tuple)));
replace(_, _, Other) -> Other.

%% @doc Has a process whose end the caller depends on make a change that only it can make or undo.
%% The change is undone with the end. False if the end has turned stable instead.
-spec delegate(pid(), Change :: fun(() -> term())) -> boolean().
delegate(Pid, Change) ->
    delegate(Pid, Change, ?LOOK).

%% The caller does not go back while the change may still be made, so it withdraws the request first.
-spec delegate(pid(), fun(() -> term()), pos_integer()) -> boolean().
delegate(Pid, Change, Patience) ->
    {Ticket, Reply} = {atomics:new(1, []), make_ref()},
    %% Through an alias that nobody has: no receive finds the request, and its release drops it.
    Request = {post, Pid, alias, tell, {make_ref(), {?REQUEST, Ticket, {self(), Reply}, Change}}},
    case rewind_history:step(Request) =/= stable andalso await_change(Pid, Ticket, Reply, Patience) of
        true ->
            true;
        false ->
            IsThere = rewind_nif:is_engaged(Pid) andalso is_process_alive(Pid),
            rewind_history:sync(),
            case IsThere of
                true -> delegate(Pid, Change, min(2 * Patience, ?PATIENCE));
                false -> await_exit(Pid), false
            end
    end.

-spec await_change(pid(), atomics:atomics_ref(), reference(), pos_integer()) -> boolean().
await_change(Pid, Ticket, Reply, Patience) ->
    receive
        Reply -> true
    after Patience ->
        not take(Ticket) andalso
            case is_process_alive(Pid) of
                true -> await_change(Pid, Ticket, Reply, Patience);
                false -> receive Reply -> true after 0 -> false end
            end
    end.

-spec take(atomics:atomics_ref()) -> boolean().
take(Ticket) ->
    atomics:exchange(Ticket, 1, 1) =:= 0.

%% @doc In a process that has ended, makes the changes that it has been asked for.
-spec serve() -> ok.
serve() ->
    case [Post || #post{message = {?REQUEST, _, _, _}} = Post <- (rewind_state:read())#state.view] of
        [] ->
            ok;
        [#post{message = {_, Ticket, {Caller, Reply}, Change}} = Request | _] ->
            rewind_mailbox:forget(Request),
            _ = rewind_ending:step(shared_effect) =:= ok andalso take(Ticket) andalso begin
                %% If it fails, so does the call that the caller needs it for.
                _ = try Change() catch _:_ -> failed end,
                Caller ! Reply
            end,
            serve()
    end.
