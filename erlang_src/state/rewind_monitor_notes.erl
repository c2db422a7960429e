%% @private
%% @doc The monitors that instrumented code has made. A process notes them even while idle: the VM does not say
%% which references a speculative end would fire.
-module(rewind_monitor_notes).

-export([add/4, forget/1, is_active/1, is_one_shot/1, watched/1, watched_by/1, has_fired/1, signals/3, signal/5]).
-export_type([watched/0]).

-include("../rewind_runtime.hrl").

%% Nothing says when a stable reply has removed a monitor, so only this many more of that kind are
%% remembered than the process has monitors.
-define(ONE_SHOTS, 1024).

-type watched() :: pid() | {atom(), node()} | none.

-record(monitor, {
    %% `none' unless it is a process. One on another node may be known by its name alone.
    pid :: watched(),
    object :: term(),
    tag :: term(),
    %% Whether the first message through its alias removes it.
    once :: boolean(),
    made = 0 :: integer()
}).

-record(monitors, {
    by_ref = #{} :: #{reference() => #monitor{}},
    by_pid = #{} :: #{watched() => #{reference() => true}},
    %% The size at which to look for monitors that have fired unnoticed.
    sweep_at = 16 :: pos_integer()
}).

%% @doc Notes a monitor that has just been made.
-spec add(reference(), term(), Object :: term(), list()) -> ok.
add(Ref, Target, Object, Options) ->
    Entry = entry(watched(Target), Object, Options),
    #monitors{by_ref = ByRef, by_pid = ByPid} = Monitors = sweep(monitors()),
    put(?MONITORS, Monitors#monitors{by_ref = ByRef#{Ref => Entry}, by_pid = index(Ref, Entry, ByPid)}),
    ok.

-spec index(reference(), #monitor{}, Index) -> Index when Index :: #{watched() => #{reference() => true}}.
index(Ref, #monitor{pid = Pid}, ByPid) ->
    ByPid#{Pid => (maps:get(Pid, ByPid, #{}))#{Ref => true}}.

-spec entry(watched(), term(), list()) -> #monitor{}.
entry(Pid, Object, []) ->
    #monitor{pid = Pid, object = Object, tag = 'DOWN', once = false};
entry(Pid, Object, Options) ->
    Tag = proplists:get_value(tag, Options, 'DOWN'),
    Once = lists:member({alias, reply_demonitor}, Options),
    #monitor{pid = Pid, object = Object, tag = Tag, once = Once, made = erlang:monotonic_time()}.

-spec watched(term()) -> watched().
watched(Pid) when is_pid(Pid) -> Pid;
watched({Name, Node} = Remote) when is_atom(Name), is_atom(Node), Node =/= node() -> Remote;
watched(_) -> none.

%% Nothing says when a monitor fires, so the notes are checked against the VM now and then.
-spec sweep(#monitors{}) -> #monitors{}.
sweep(#monitors{by_ref = ByRef, sweep_at = Limit} = Monitors) when map_size(ByRef) < Limit ->
    Monitors;
sweep(#monitors{by_ref = ByRef}) ->
    {monitors, Real} = process_info(self(), monitors),
    Objects = maps:from_keys([Object || {_, Object} <- Real], true),
    IsWatching = fun(Ref, #monitor{object = Object}) ->
        is_map_key(Object, Objects) andalso (is_pid(Object) orelse not has_fired(Ref))
    end,
    Watched = maps:filter(IsWatching, ByRef),
    OneShots = lists:sort([{-Made, Ref} || {Ref, #monitor{once = true, made = Made}} <- maps:to_list(Watched)]),
    Old = lists:nthtail(min(?ONE_SHOTS + length(Real), length(OneShots)), OneShots),
    Kept = maps:without([Ref || {_, Ref} <- Old], Watched),
    #monitors{by_ref = Kept, by_pid = maps:fold(fun index/3, #{}, Kept), sweep_at = max(16, 2 * map_size(Kept))}.

-spec monitors() -> #monitors{}.
monitors() ->
    case get(?MONITORS) of
        undefined -> #monitors{};
        Monitors -> Monitors
    end.

-spec forget(term()) -> ok.
forget(Ref) ->
    case monitors() of
        #monitors{by_ref = #{Ref := _} = ByRef} when map_size(ByRef) =:= 1 ->
            erase(?MONITORS),
            ok;
        #monitors{by_ref = #{Ref := #monitor{pid = Pid}} = ByRef, by_pid = ByPid} = Monitors ->
            Others = maps:remove(Ref, maps:get(Pid, ByPid)),
            Index = if map_size(Others) =:= 0 -> maps:remove(Pid, ByPid); true -> ByPid#{Pid := Others} end,
            put(?MONITORS, Monitors#monitors{by_ref = maps:remove(Ref, ByRef), by_pid = Index}),
            ok;
        #monitors{} ->
            ok
    end.

%% @doc Whether it is a monitor, or a monitor's alias, that instrumented code has made and not removed.
-spec is_active(reference()) -> boolean().
is_active(Ref) ->
    is_map_key(Ref, (monitors())#monitors.by_ref).

%% @doc The process that a noted monitor is on.
-spec watched_by(reference()) -> watched().
watched_by(Ref) ->
    case monitors() of
        #monitors{by_ref = #{Ref := #monitor{pid = Pid}}} -> Pid;
        #monitors{} -> none
    end.

%% @doc Whether it is a noted monitor on a process that is really dead.
-spec has_fired(reference()) -> boolean().
has_fired(Ref) ->
    case monitors() of
        #monitors{by_ref = #{Ref := #monitor{pid = Pid}}} when node(Pid) =:= node() -> not is_process_alive(Pid);
        #monitors{} -> false
    end.

%% @doc The messages that the end of `From' sends to this process's monitors.
-spec signals(rewind_engine:post_id(), watched(), term()) -> [#post{}].
signals(Id, From, Reason) ->
    #monitors{by_ref = ByRef, by_pid = ByPid} = monitors(),
    [down(Id, Ref, maps:get(Ref, ByRef), Reason) || Ref <- lists:sort(maps:keys(maps:get(From, ByPid, #{})))].

-spec down(rewind_engine:post_id(), reference(), #monitor{}, term()) -> #post{}.
down(Id, Ref, #monitor{pid = Pid, object = Object, tag = Tag}, Reason) ->
    #post{id = Id, from = Pid, kind = {down, Ref}, message = {Tag, Ref, process, Object, Reason}}.

%% @doc The message of a new monitor on a process that has ended already.
-spec signal(rewind_engine:post_id(), reference(), watched(), Object :: term(), list()) -> #post{}.
signal(Id, Ref, Pid, Object, Options) ->
    down(Id, Ref, entry(Pid, Object, Options), noproc).

-spec is_one_shot(reference()) -> boolean().
is_one_shot(Ref) ->
    case monitors() of
        #monitors{by_ref = #{Ref := #monitor{once = Once}}} -> Once;
        #monitors{} -> false
    end.
