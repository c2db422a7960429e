%% @private
%% @doc Drops the stable messages that an undone or finished monitor, call, link, timer or port has
%% led to. A rollback may have very many of both, so it goes through the messages once for all.
-module(rewind_discard).

-export([about/1, signal/1, together/1, before_putting_back/1]).

-include("../rewind_runtime.hrl").

%% Dictionary key, inside `together/1': the subjects so far.
-define(PENDING, '$rewind_discards').

%% What a message is about. `from' is the reference of a call, or a port.
-type subject() :: {down | alias | from | timeout | exit, term()}.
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
    rewind_mailbox:purge(fun(Message) -> is_map_key(subject(Message), Subjects) end),
    Signals = maps:filter(fun(_, Where) -> Where =:= everywhere end, Subjects),
    _ = map_size(Signals) > 0 andalso flush(Signals),
    ok.

%% Not `map_get': when that fails in a guard, OTP 25 keeps the key as a root, and the next garbage
%% collection corrupts the skipped message that the key points into.
-spec flush(pending()) -> ok.
flush(Subjects) ->
    receive
        {_, Monitor, _, _, _} when is_map_key({down, Monitor}, Subjects) -> flush(Subjects);
        {'EXIT', From, _} when is_map_key({exit, From}, Subjects) -> flush(Subjects)
    after 0 -> ok
    end.

-spec subject(term()) -> subject() | none.
subject({_, Monitor, _, _, _}) when is_reference(Monitor) -> {down, Monitor};
subject({[alias | Alias], _}) when is_reference(Alias) -> {alias, Alias};
subject({From, _}) when is_reference(From); is_port(From) -> {from, From};
subject({timeout, Timer, _}) when is_reference(Timer) -> {timeout, Timer};
subject({'EXIT', From, _}) when is_pid(From); is_port(From) -> {exit, From};
subject(_) -> none.
