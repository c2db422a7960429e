%% @private
%% @doc Monitors. They are always real. A monitor cannot be made again under its reference, so a
%% speculative step only masks it.
-module(rewind_monitor).

-export([monitor/3, monitor/4, before/0, made/5, made/6, demonitor/2, demonitor/3]).
-export([note/4, watch_ended/2]).

-compile({no_auto_import, [monitor/3, demonitor/2]}).

-include("../rewind_runtime.hrl").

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
    _ = Speculative andalso rewind_history:add_effect(fun() -> rewind_discard:remove_monitor(Ref) end, none),
    {Pid, Object} = identify(Type, Item),
    watch_ended(Pid, fun(Id) -> [rewind_monitor_notes:signal(Id, Ref, Pid, Object, Options)] end),
    note(Ref, Pid, Object, Options),
    _ = Speculative andalso rewind_known_options:check(Site, {erlang, monitor, 3}, Options),
    Ref.

-spec identify(term(), term()) -> {rewind_monitor_notes:watched(), Object :: term()}.
identify(process, Name) when is_atom(Name) -> identify(process, {Name, node()});
identify(process, {Name, Node} = Object) when Node =:= node() -> {rewind_monitor_notes:watched(whereis(Name)), Object};
identify(_, Item) -> {rewind_monitor_notes:watched(Item), Item}.

-spec demonitor(rewind_effects:site(), reference()) -> true.
demonitor(Site, Ref) ->
    demonitor(Site, Ref, []).

-spec demonitor(rewind_effects:site(), reference(), list()) -> boolean().
demonitor(Site, Ref, Options) ->
    Undoable =
        not ?IS_IDLE andalso is_reference(Ref) andalso
            rewind_known_options:check(Site, {erlang, demonitor, 2}, Options),
    case Undoable andalso rewind_effects:begin_change() of
        false ->
            Result = erlang:demonitor(Ref, Options),
            rewind_discard:forget_monitor(Ref),
            _ = not ?IS_IDLE andalso lists:member(flush, Options) andalso rewind_discard:about([{down, Ref}]),
            Result;
        true ->
            Found =
                not (rewind_masks:has(Ref) orelse rewind_monitor_notes:has_fired(Ref) orelse has_ended(Ref, Options)),
            %% Without `flush', a message that is already there stays.
            _ = (Found orelse lists:member(flush, Options)) andalso rewind_discard:retire_monitor(Ref),
            Found orelse not lists:member(info, Options)
    end.

%% Only `info' shows the end to a caller that does not depend on it yet.
-spec has_ended(reference(), list()) -> boolean().
has_ended(Ref, Options) ->
    Pid = rewind_monitor_notes:watched_by(Ref),
    rewind_ended:is_known(Pid) orelse (lists:member(info, Options) andalso rewind_ended:has_ended(Pid)).

%% @doc Notes a monitor that has just been made.
-spec note(reference(), term(), Object :: term(), list()) -> ok.
note(Ref, Target, Object, Options) ->
    rewind_monitor_notes:add(Ref, Target, Object, Options),
    case [Mode || {alias, Mode} <- Options] of
        [] -> ok;
        Modes -> rewind_alias_notes:add(Ref, lists:last(Modes))
    end.

%% @doc For a new link or monitor on a process that has already ended speculatively: puts the
%% signals that it gets at once in the view.
-spec watch_ended(term(), fun((rewind_engine:post_id()) -> [#post{}])) -> ok.
watch_ended(Pid, Signals) ->
    _ = rewind_relink:ask_if_ended(Pid) andalso rewind_sync:catch_up(),
    _ = ?IS_IDLE orelse rewind_stash:add_signals(Pid, Signals),
    ok.
