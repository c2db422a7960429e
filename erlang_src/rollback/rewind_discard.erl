%% @private
%% @doc Drops the stable messages that an undone or finished monitor, call, link, timer or port has
%% led to. A rollback may have very many of both, so it goes through the messages once for all.
-module(rewind_discard).

-export([about/1, signal/1, request/1, together/1, before_putting_back/1, references/1]).

-include("../rewind_runtime.hrl").

%% Dictionary key, inside `together/1': the subjects so far.
-define(PENDING, '$rewind_discards').

%% What a message is about. `from' is the reference of a call, or a port. `naming' is any reference near its top.
-type subject() :: {down | alias | from | timeout | exit | naming, term()}.
-type pending() :: #{subject() => stash | everywhere}.

%% @doc From the stash.
-spec about([subject()]) -> ok.
about(Subjects) ->
    case get(?STATE) of
        #state{stash = [_ | _]} -> add(maps:from_keys(Subjects, stash));
        _ -> ok
    end.

%% @doc From the stash and the real mailbox.
-spec signal({down | exit, term()}) -> ok.
signal(Subject) ->
    add(#{Subject => everywhere}).

%% @doc Removes the monitor that a request goes by, and its answer wherever that is.
-spec request(reference()) -> ok.
request(Monitor) ->
    rewind_monitor:remove(Monitor),
    add(#{{alias, Monitor} => everywhere, {from, Monitor} => everywhere}).

-spec add(pending()) -> ok.
add(Subjects) ->
    case get(?PENDING) of
        undefined ->
            discard(Subjects);
        Pending ->
            put(?PENDING, maps:merge_with(fun(_, Old, New) -> if New =:= stash -> Old; true -> New end end, Pending, Subjects)),
            ok
    end.

%% @doc Runs effects, which do not receive from the stash.
-spec together(fun(() -> term())) -> ok.
together(Effects) ->
    Outer = put(?PENDING, #{}),
    try Effects() of
        _ -> ok
    after
        discard(if Outer =:= undefined -> erase(?PENDING); true -> put(?PENDING, Outer) end)
    end.

%% @doc A message that is put back later is from before the step whose consequences were to go.
-spec before_putting_back(#bare{} | #post{}) -> ok.
before_putting_back(Item) ->
    case is_map_key(subject(rewind_mailbox:message(Item)), get(?PENDING)) of
        true -> discard(put(?PENDING, #{}));
        false -> ok
    end.

-spec discard(pending()) -> ok.
discard(Subjects) when map_size(Subjects) =:= 0 ->
    ok;
discard(Subjects) ->
    rewind_mailbox:purge(fun(Message) ->
        is_map_key(subject(Message), Subjects) orelse lists:any(fun(Ref) -> is_map_key({naming, Ref}, Subjects) end, references(Message))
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
references(Tuple, Depth) when tuple_size(Tuple) =< 8 -> lists:append([references(Part, Depth - 1) || Part <- tuple_to_list(Tuple)]);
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
