%% @private
%% @doc The aliases that instrumented code has made. A process notes them even while idle, so that a speculative
%% sender can find it. An alias cannot be made again under its reference, so a speculative step only closes its note.
-module(rewind_alias_notes).

-export([add/2, remove/1, close/2, admits/2, answered/1, monitor_ends/2, monitor_ended/1, is_inheritance/1]).

-include("../rewind_runtime.hrl").

%% The VM does not say when a stable message has used up a one-shot alias, so only this many are
%% remembered. Messages to an older one are held.
-define(ONE_SHOTS, 1024).

-type mode() :: explicit_unalias | reply | demonitor | reply_demonitor.

-record(alias, {
    mode :: mode(),
    %% Keeps it in the table of owners.
    entry :: reference(),
    made :: integer(),
    %% Once it acts as removed: the last post that the process knew of by then.
    closed = false :: false | non_neg_integer()
}).

%% @doc Notes an alias that has just been made.
-spec add(reference(), mode()) -> ok.
add(Alias, Mode) ->
    {Limit, Notes} = sweep(notes()),
    Note = #alias{mode = Mode, entry = rewind_query:own_alias(Alias), made = erlang:monotonic_time()},
    put(?ALIASES, {Limit, Notes#{Alias => Note}}),
    case rewind_history:is_speculative() andalso not rewind_course:is_untracked() of
        true -> rewind_history:add_effect(fun() -> remove(Alias) end, none);
        false -> ok
    end.

%% @doc Whether this post gets through the alias. `unknown' if that is up to its monitor.
-spec admits(reference(), rewind_engine:post_id() | infinity) -> boolean() | unknown.
admits(Alias, Post) ->
    case notes() of
        {_, #{Alias := #alias{closed = Last}}} when Last =/= false -> Post =< Last;
        {_, #{Alias := #alias{mode = Mode}}} when Mode =:= explicit_unalias; Mode =:= reply -> true;
        {_, #{Alias := _}} -> not rewind_monitor_notes:has_fired(Alias) andalso unknown;
        _ when Post =:= infinity -> rewind_query:alias_owner(Alias) =:= none andalso unknown;
        _ -> is_inheritance(Alias) orelse unknown
    end.

%% @doc A speculative message has come through the alias.
-spec answered(reference()) -> ok.
answered(Alias) ->
    case notes() of
        {_, #{Alias := #alias{mode = Mode}}} when Mode =:= reply; Mode =:= reply_demonitor -> close(Alias, 0);
        _ -> ok
    end.

%% @doc The monitor acts as removed from here on, and so may its alias.
-spec monitor_ends(reference(), LastPost :: non_neg_integer()) -> ok.
monitor_ends(Monitor, LastPost) ->
    case notes() of
        {_, #{Monitor := #alias{mode = Mode, closed = false}}} when Mode =/= explicit_unalias ->
            close(Monitor, LastPost);
        _ -> ok
    end.

%% @doc The monitor has really been removed.
-spec monitor_ended(term()) -> ok.
monitor_ended(Monitor) ->
    case get(?ALIASES) of
        {_, #{Monitor := #alias{mode = explicit_unalias, closed = false}}} -> ok;
        {_, #{Monitor := #alias{mode = reply}}} -> ok;
        {_, #{Monitor := _}} -> set(Monitor, none);
        _ -> ok
    end.

%% @doc The alias acts as removed for the posts after this one.
-spec close(reference(), non_neg_integer()) -> ok.
close(Alias, Last) ->
    Before = maps:get(Alias, element(2, notes()), none),
    Open = if Before =:= none -> #alias{mode = explicit_unalias, entry = Alias, made = 0}; true -> Before end,
    set(Alias, Open#alias{closed = Last}),
    rewind_history:add_effect(fun() -> set(Alias, Before) end, fun() -> remove(Alias) end).

%% While its monitor lasts, a closed note has to say that the alias does not.
-spec remove(reference()) -> boolean().
remove(Alias) ->
    Removed = erlang:unalias(Alias),
    case {notes(), rewind_monitor_notes:is_active(Alias)} of
        {{_, #{Alias := Note}}, true} -> set(Alias, Note#alias{closed = 0});
        _ -> set(Alias, none)
    end,
    Removed.

-spec notes() -> {SweepAt :: pos_integer(), #{reference() => #alias{}}}.
notes() ->
    case get(?ALIASES) of
        undefined -> {16, #{}};
        Notes -> Notes
    end.

-spec set(reference(), #alias{} | none) -> ok.
set(Alias, Note) ->
    {Limit, Notes} = notes(),
    Updated = if Note =:= none -> maps:remove(Alias, Notes); true -> Notes#{Alias => Note} end,
    _ = if map_size(Updated) =:= 0 -> erase(?ALIASES); true -> put(?ALIASES, {Limit, Updated}) end,
    ok.

-spec sweep({pos_integer(), Notes}) -> {pos_integer(), Notes} when Notes :: #{reference() => #alias{}}.
sweep({Limit, Notes}) when map_size(Notes) < Limit ->
    {Limit, Notes};
sweep({_, Notes}) ->
    OneShots = lists:sort(
        [{-Made, Alias} || {Alias, #alias{mode = reply, made = Made, closed = false}} <- maps:to_list(Notes)]
    ),
    Old = [Alias || {_, Alias} <- lists:nthtail(min(?ONE_SHOTS, length(OneShots)), OneShots)],
    Speculative = rewind_history:is_speculative(),
    IsNeeded = fun
        (_, #alias{mode = Mode, closed = false}) when Mode =:= explicit_unalias; Mode =:= reply -> true;
        (Alias, #alias{closed = Closed}) ->
            rewind_monitor_notes:is_active(Alias) orelse (Speculative andalso Closed =/= false)
    end,
    Kept = maps:filter(IsNeeded, maps:without(Old, Notes)),
    {max(16, 2 * map_size(Kept)), Kept}.

%% @doc A table that the caller is the heir of, and has not taken over, acts as an alias; see `rewind_heir'.
-spec is_inheritance(term()) -> boolean().
is_inheritance(Table) ->
    try
        ets:info(Table, heir) =:= self() andalso ets:info(Table, owner) =/= self()
    catch
        error:badarg -> false
    end.
