%% @private
%% @doc Monitors. They are always real, and a process notes them even while idle: the VM does not
%% say which references a speculative end would fire. A monitor cannot be made again under its
%% reference, so a speculative step only masks it.
-module(rewind_monitor).

-export([monitor/3, monitor/4, before/0, made/5, made/6, demonitor/2, demonitor/3]).
-export([note/4, remove/1, mask/1, is_active/1, watched_by/1, has_fired/1, signals/3, fired/1, answered/1, ask_if_ended/1, watch_ended/2]).

-compile({no_auto_import, [monitor/3, demonitor/2]}).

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

-spec monitor(rewind_effects:site(), term(), term()) -> reference().
monitor(Site, Type, Item) ->
    monitor(Site, Type, Item, []).

-spec monitor(rewind_effects:site(), term(), term(), list()) -> reference().
monitor(Site, Type, Item, Options) ->
    Speculative = before(),
    made(Site, Speculative, erlang:monitor(Type, Item, Options), Type, Item, Options).

-spec before() -> Speculative :: boolean().
before() ->
    rewind_effects:begin_change().

-spec made(rewind_effects:site(), boolean(), reference(), term(), term()) -> reference().
made(Site, Speculative, Ref, Type, Item) ->
    made(Site, Speculative, Ref, Type, Item, []).

-spec made(rewind_effects:site(), boolean(), reference(), term(), term(), list()) -> reference().
made(Site, Speculative, Ref, Type, Item, Options) ->
    _ = Speculative andalso rewind_history:add_effect(fun() -> remove(Ref) end, none),
    {Pid, Object} = identify(Type, Item),
    watch_ended(Pid, fun(Id) -> [down(Id, Ref, entry(Pid, Object, Options), noproc)] end),
    note(Ref, Pid, Object, Options),
    _ = Speculative andalso rewind_known_options:check(Site, {erlang, monitor, 3}, Options),
    Ref.

-spec identify(term(), term()) -> {watched(), Object :: term()}.
identify(process, Name) when is_atom(Name) -> identify(process, {Name, node()});
identify(process, {Name, Node} = Object) when Node =:= node() -> {watched(whereis(Name)), Object};
identify(_, Item) -> {watched(Item), Item}.

-spec watched(term()) -> watched().
watched(Pid) when is_pid(Pid) -> Pid;
watched({Name, Node} = Remote) when is_atom(Name), is_atom(Node), Node =/= node() -> Remote;
watched(_) -> none.

-spec demonitor(rewind_effects:site(), reference()) -> true.
demonitor(Site, Ref) ->
    demonitor(Site, Ref, []).

-spec demonitor(rewind_effects:site(), reference(), list()) -> boolean().
demonitor(Site, Ref, Options) ->
    Undoable =
        get(?STATE) =/= undefined andalso is_reference(Ref) andalso
            rewind_known_options:check(Site, {erlang, demonitor, 2}, Options),
    case Undoable andalso rewind_effects:begin_change() of
        false ->
            Result = erlang:demonitor(Ref, Options),
            forget(Ref),
            _ = get(?STATE) =/= undefined andalso lists:member(flush, Options) andalso rewind_discard:about([{down, Ref}]),
            Result;
        true ->
            #state{masked = Masked} = rewind_state:read(),
            Found = not is_map_key(Ref, Masked) andalso not has_fired(Ref) andalso not has_ended(Ref, Options),
            %% Without `flush', a message that is already there stays.
            _ = (Found orelse lists:member(flush, Options)) andalso fired(Ref),
            Found orelse not lists:member(info, Options)
    end.

%% @doc Whether it is a noted monitor on a process that is really dead.
-spec has_fired(reference()) -> boolean().
has_fired(Ref) ->
    case monitors() of
        #monitors{by_ref = #{Ref := #monitor{pid = Pid}}} when node(Pid) =:= node() -> not is_process_alive(Pid);
        #monitors{} -> false
    end.

%% Only `info' shows the end to a caller that does not depend on it yet.
-spec has_ended(reference(), list()) -> boolean().
has_ended(Ref, Options) ->
    case monitors() of
        #monitors{by_ref = #{Ref := #monitor{pid = Pid}}} ->
            rewind_ended:is_known(Pid) orelse (lists:member(info, Options) andalso rewind_ended:has_ended(Pid));
        #monitors{} ->
            false
    end.

%% @doc Notes a monitor that has just been made.
-spec note(reference(), term(), Object :: term(), list()) -> ok.
note(Ref, Target, Object, Options) ->
    #monitor{pid = Pid} = Entry = entry(watched(Target), Object, Options),
    #monitors{by_ref = ByRef, by_pid = ByPid} = Monitors = sweep(monitors()),
    put(?MONITORS, Monitors#monitors{by_ref = ByRef#{Ref => Entry}, by_pid = ByPid#{Pid => (maps:get(Pid, ByPid, #{}))#{Ref => true}}}),
    case [Mode || {alias, Mode} <- Options] of
        [] -> ok;
        Modes -> rewind_alias:note(Ref, lists:last(Modes))
    end.

-spec entry(watched(), term(), list()) -> #monitor{}.
entry(Pid, Object, []) ->
    #monitor{pid = Pid, object = Object, tag = 'DOWN', once = false};
entry(Pid, Object, Options) ->
    Tag = proplists:get_value(tag, Options, 'DOWN'),
    #monitor{pid = Pid, object = Object, tag = Tag, once = lists:member({alias, reply_demonitor}, Options), made = erlang:monotonic_time()}.

%% Nothing says when a monitor fires, so the notes are checked against the VM now and then.
-spec sweep(#monitors{}) -> #monitors{}.
sweep(#monitors{by_ref = ByRef, sweep_at = Limit} = Monitors) when map_size(ByRef) < Limit ->
    Monitors;
sweep(#monitors{by_ref = ByRef}) ->
    {monitors, Real} = process_info(self(), monitors),
    Objects = maps:from_keys([Object || {_, Object} <- Real], true),
    Watched = maps:filter(fun(Ref, #monitor{object = Object}) -> is_map_key(Object, Objects) andalso (is_pid(Object) orelse not has_fired(Ref)) end, ByRef),
    OneShots = lists:sort([{-Made, Ref} || {Ref, #monitor{once = true, made = Made}} <- maps:to_list(Watched)]),
    Kept = maps:without([Ref || {_, Ref} <- lists:nthtail(min(?ONE_SHOTS + length(Real), length(OneShots)), OneShots)], Watched),
    Index = fun(Ref, #monitor{pid = Pid}, ByPid) -> ByPid#{Pid => (maps:get(Pid, ByPid, #{}))#{Ref => true}} end,
    #monitors{by_ref = Kept, by_pid = maps:fold(Index, #{}, Kept), sweep_at = max(16, 2 * map_size(Kept))}.

-spec monitors() -> #monitors{}.
monitors() ->
    case get(?MONITORS) of
        undefined -> #monitors{};
        Monitors -> Monitors
    end.

-spec forget(term()) -> ok.
forget(Ref) ->
    rewind_alias:monitor_ended(Ref),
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

%% @doc Really removes a monitor, with its message and any answer that came through it.
-spec remove(reference()) -> ok.
remove(Ref) ->
    _ = erlang:demonitor(Ref, [info]) orelse rewind_discard:signal({down, Ref}),
    forget(Ref),
    rewind_discard:about([{down, Ref}, {alias, Ref}]).

%% @doc Hides a table, or the messages of a monitor or timer, until the fate of the present step is known.
-spec mask(term()) -> ok.
mask(Ref) ->
    #state{masked = Masked} = State = rewind_state:read(),
    Unmask = fun() ->
        #state{masked = Now} = Later = rewind_state:read(),
        rewind_state:write(Later#state{masked = maps:remove(Ref, Now)})
    end,
    _ = is_map_key(Ref, Masked) orelse begin
        rewind_state:write(State#state{masked = Masked#{Ref => true}}),
        rewind_history:add_effect(Unmask, Unmask)
    end,
    ok.

%% @doc The monitor acts as removed from here on, and is removed once that is stable.
-spec fired(reference()) -> ok.
fired(Ref) ->
    rewind_alias:monitor_ends(Ref),
    rewind_history:add_effect(none, fun() -> remove(Ref) end),
    mask(Ref).

%% @doc A speculative message has come through the alias.
-spec answered(reference()) -> ok.
answered(Alias) ->
    rewind_alias:answered(Alias),
    case monitors() of
        #monitors{by_ref = #{Alias := #monitor{once = true}}} -> fired(Alias);
        #monitors{} -> ok
    end.

%% @doc Whether it is a monitor, or a monitor's alias, that instrumented code has made and not removed.
-spec is_active(reference()) -> boolean().
is_active(Ref) ->
    is_map_key(Ref, (monitors())#monitors.by_ref).

%% @doc The process that a noted monitor is on.
-spec watched_by(reference()) -> pid() | none.
watched_by(Ref) ->
    case monitors() of
        #monitors{by_ref = #{Ref := #monitor{pid = Pid}}} when is_pid(Pid) -> Pid;
        #monitors{} -> none
    end.

%% @doc The messages that the end of `From' sends to this process's monitors.
-spec signals(rewind_nif:post_id(), watched(), term()) -> [#post{}].
signals(Id, From, Reason) ->
    #monitors{by_ref = ByRef, by_pid = ByPid} = monitors(),
    [down(Id, Ref, maps:get(Ref, ByRef), Reason) || Ref <- lists:sort(maps:keys(maps:get(From, ByPid, #{})))].

-spec down(rewind_nif:post_id(), reference(), #monitor{}, term()) -> #post{}.
down(Id, Ref, #monitor{pid = Pid, object = Object, tag = Tag}, Reason) ->
    #post{id = Id, from = Pid, kind = {down, Ref}, message = {Tag, Ref, process, Object, Reason}}.

%% @doc True if the process has ended speculatively, which the next sync then shows.
-spec ask_if_ended(term()) -> boolean().
ask_if_ended(Pid) ->
    %% The VM may hold a new link or monitor back. Asking for liveness delivers it, for an end that comes later.
    rewind_nif:is_engaged(Pid) andalso is_process_alive(Pid) andalso rewind_engine:run({notice, Pid, self()}) =:= true.

%% @doc For a new link or monitor on a process that has already ended speculatively: puts the
%% signals that it gets at once in the view.
-spec watch_ended(term(), fun((rewind_nif:post_id()) -> [#post{}])) -> ok.
watch_ended(Pid, Signals) ->
    _ = ask_if_ended(Pid) andalso rewind_history:sync(),
    case get(?STATE) of
        #state{ended = #{Pid := {Id, _}}, view = View} = State ->
            Posts = Signals(Id),
            Others = [Post || Post <- View, not lists:any(fun(New) -> New#post{message = Post#post.message} =:= Post end, Posts)],
            rewind_state:write(State#state{view = Others ++ Posts});
        _ ->
            ok
    end.
