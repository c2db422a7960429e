%% @private
%% @doc Drops the stable messages that an undone or finished monitor, call, link, timer or port has
%% led to. A rollback may have very many of both, so it goes through the messages once for all.
-module(rewind_discard).

-export([about/1, signal/1, request/1, aborted/1, together/1, before_putting_back/1, references/1]).
-export([remove_monitor/1, forget_monitor/1, retire_monitor/1]).

-include("../rewind_runtime.hrl").

%% What a message is about. `from' is the reference of a call, or a port. `naming' is any reference near its top.
-type subject() :: {down | alias | from | timeout | exit | naming, term()}.
-type pending() :: #{subject() => stash | everywhere}.

%% @doc From the stash.
-spec about([subject()]) -> ok.
about(Subjects) ->
    case ?IS_IDLE orelse rewind_stash:stash() =:= [] of
        true -> ok;
        false -> add(maps:from_keys(Subjects, stash))
    end.

%% @doc From the stash and the real mailbox.
-spec signal({down | exit, term()}) -> ok.
signal(Subject) ->
    add(#{Subject => everywhere}).

%% @doc Removes the monitor that a request goes by, and its answer wherever that is.
-spec request(reference()) -> ok.
request(Monitor) ->
    remove_monitor(Monitor),
    add(#{{alias, Monitor} => everywhere, {from, Monitor} => everywhere}).

%% @doc Removes the monitors of undone calls, and whatever has answered or aborted them.
-spec aborted(Aborts :: [tuple()]) -> ok.
aborted([]) -> ok;
aborted(Aborts) -> together(fun() -> lists:foreach(fun clear/1, Aborts) end).

-spec clear(tuple()) -> ok.
clear({'DOWN', Monitor, _, _, _}) -> request(Monitor), signal({down, Monitor});
clear({Tag, _}) -> receive {Tag, _} -> ok after 0 -> ok end.

%% @doc Really removes a monitor, with its message and any answer that came through it.
-spec remove_monitor(reference()) -> ok.
remove_monitor(Ref) ->
    _ = demonitor(Ref, [info]) orelse signal({down, Ref}),
    forget_monitor(Ref),
    about([{down, Ref}, {alias, Ref}]).

-spec forget_monitor(term()) -> ok.
forget_monitor(Ref) ->
    rewind_alias_notes:monitor_ended(Ref),
    rewind_monitor_notes:forget(Ref).

%% @doc The monitor acts as removed from here on, and is removed once that is stable.
-spec retire_monitor(reference()) -> ok.
retire_monitor(Ref) ->
    rewind_alias_notes:monitor_ends(Ref, rewind_stash:last_revealed()),
    rewind_history:add_effect(none, fun() -> remove_monitor(Ref) end),
    rewind_masks:add(Ref).

-spec add(pending()) -> ok.
add(Subjects) ->
    case get(?DISCARDS) of
        undefined ->
            discard(Subjects);
        Pending ->
            Wider = fun(_, Old, stash) -> Old; (_, _, New) -> New end,
            put(?DISCARDS, maps:merge_with(Wider, Pending, Subjects)),
            ok
    end.

%% @doc Runs effects, which do not receive from the stash.
-spec together(fun(() -> term())) -> ok.
together(Effects) ->
    Outer = put(?DISCARDS, #{}),
    try Effects() of
        _ -> ok
    after
        discard(if Outer =:= undefined -> erase(?DISCARDS); true -> put(?DISCARDS, Outer) end)
    end.

%% @doc A message that is put back later is from before the step whose consequences were to go.
-spec before_putting_back(rewind_mailbox:item()) -> ok.
before_putting_back(Item) ->
    case Item =/= vacancy andalso is_map_key(subject(?MESSAGE(Item)), get(?DISCARDS)) of
        true -> discard(put(?DISCARDS, #{}));
        false -> ok
    end.

-spec discard(pending()) -> ok.
discard(Subjects) when map_size(Subjects) =:= 0 ->
    ok;
discard(Subjects) ->
    rewind_stash:purge(fun(Message) ->
        is_map_key(subject(Message), Subjects) orelse
            lists:any(fun(Ref) -> is_map_key({naming, Ref}, Subjects) end, references(Message))
    end),
    Everywhere = [Subject || {Subject, everywhere} <- maps:to_list(Subjects)],
    Of = fun(Kind) -> maps:from_keys([Key || {Other, Key} <- Everywhere, Other =:= Kind], true) end,
    _ = Everywhere =:= [] orelse flush(Of(down), Of(alias), Of(from), Of(exit)),
    ok.

%% Not `map_get', which can corrupt a message when it fails in a guard; see `rewind_mailbox:scan/3'.
-spec flush(Keys, Keys, Keys, Keys) -> ok when Keys :: #{term() => true}.
flush(Downs, Aliases, Froms, Exits) ->
    receive
        {_, Monitor, _, _, _} when is_map_key(Monitor, Downs) -> flush(Downs, Aliases, Froms, Exits);
        {[alias | Monitor], _} when is_map_key(Monitor, Aliases) -> flush(Downs, Aliases, Froms, Exits);
        {Monitor, _} when is_map_key(Monitor, Froms) -> flush(Downs, Aliases, Froms, Exits);
        {'EXIT', From, _} when is_map_key(From, Exits) -> flush(Downs, Aliases, Froms, Exits)
    after 0 -> ok
    end.

%% @doc The references near the top of a term.
-spec references(term()) -> [reference()].
references(Term) ->
    references(Term, 3).

-spec references(term(), non_neg_integer()) -> [reference()].
references(Ref, _) when is_reference(Ref) -> [Ref];
references(_, 0) -> [];
references([Head | Tail], Depth) -> references(Head, Depth - 1) ++ references(Tail, Depth - 1);
references(Tuple, Depth) when tuple_size(Tuple) =< 8 ->
    lists:append([references(Part, Depth - 1) || Part <- tuple_to_list(Tuple)]);
references(Map, Depth) when map_size(Map) =< 8 -> references(list_to_tuple(maps:values(Map)), Depth);
references(Leaf, _) when is_atom(Leaf); is_number(Leaf) -> [];
references(Other, Depth) ->
    case rewind_native_record:values(Other) of
        none -> [];
        Values -> references(list_to_tuple(Values), Depth)
    end.

-spec subject(term()) -> subject() | none.
subject({_, Monitor, _, _, _}) when is_reference(Monitor) -> {down, Monitor};
subject({[alias | Alias], _}) when is_reference(Alias) -> {alias, Alias};
subject({From, _}) when is_reference(From); is_port(From) -> {from, From};
subject({timeout, Timer, _}) when is_reference(Timer) -> {timeout, Timer};
subject({'EXIT', From, _}) when is_pid(From); is_port(From) -> {exit, From};
subject(_) -> none.
