%% @private
%% @doc What others learn of a process that has ended speculatively, and is really still there.
%% Whoever is shown the end depends on it from then on, so only a speculative process is shown it.
-module(rewind_ended).

-export([has_ended/1, is_known/1, as_dead/2]).

-include("../rewind_runtime.hrl").

%% @doc Whether the term is a process that has ended speculatively, or a port that its end closes.
%% If so, the caller's stretch joins that end.
-spec has_ended(term()) -> boolean().
has_ended(Pid) when is_pid(Pid), Pid =/= self() ->
    rewind_course:is_tracked() andalso (is_known(Pid) orelse rewind_history:is_speculative() andalso observe(Pid));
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
        {Id, _} ->
            Notice = #post{id = Id, from = Pid, kind = failed_call},
            case rewind_consume:join(Notice, none) of
                retry -> observe(Pid);
                Result -> Result =:= consumed
            end
    end.

-spec notice(pid()) -> {rewind_engine:post_id(), Reason :: term()} | none.
notice(Pid) ->
    Asks = node(Pid) =:= node() andalso rewind_stash:end_of(Pid) =:= none,
    _ = Asks andalso rewind_engine:notice(Pid, self()) =:= true andalso rewind_sync:catch_up(),
    rewind_stash:end_of(Pid).

%% @doc Whether the caller depends on the end of the process already.
-spec is_known(term()) -> boolean().
is_known(Pid) ->
    rewind_masks:has({ended, Pid}).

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
