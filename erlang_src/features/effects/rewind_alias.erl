%% @private
%% @doc Aliases. They are always real, and a process notes them even while idle, so that a
%% speculative sender can find it. An alias cannot be made again under its reference, so a
%% speculative step only closes its note.
-module(rewind_alias).

-export([alias/1, alias/2, unalias/2]).
-export([owner/1, addressee/1, note/2, admits/2, answered/1, monitor_ends/1, monitor_ended/1]).

-compile({no_auto_import, [alias/1]}).

-include("../../rewind_runtime.hrl").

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

-spec alias(rewind_effects:site()) -> reference().
alias(Site) ->
    alias(Site, []).

-spec alias(rewind_effects:site(), list()) -> reference().
alias(Site, Options) ->
    _ = rewind_known_options:check(Site, {erlang, alias, 1}, Options),
    _ = rewind_effects:begin_change(),
    Alias = erlang:alias(Options),
    Modes = [Mode || Mode <- Options, Mode =:= explicit_unalias orelse Mode =:= reply],
    note(Alias, lists:last([explicit_unalias | Modes])),
    Alias.

-spec unalias(rewind_effects:site(), reference()) -> boolean().
unalias(_, Alias) ->
    case is_reference(Alias) andalso rewind_effects:begin_change() of
        false ->
            remove(Alias);
        true ->
            Open = admits(Alias, infinity) =/= false andalso node(Alias) =:= node(),
            _ = Open andalso close(Alias, last_post()),
            Open
    end.

%% @doc The local process that has made this alias in instrumented code.
-spec owner(reference()) -> pid() | none.
owner(Alias) when node(Alias) =:= node() -> rewind_nif:alias_owner(Alias);
owner(_) -> none.

%% @doc Whom an exit signal is for. Since OTP 28 it may be sent to an alias.
-spec addressee(term()) -> term().
addressee(Alias) when is_reference(Alias) -> owner(Alias);
addressee(Other) -> Other.

%% @doc Notes an alias that has just been made.
-spec note(reference(), mode()) -> ok.
note(Alias, Mode) ->
    {Limit, Notes} = sweep(notes()),
    Note = #alias{mode = Mode, entry = rewind_nif:own_alias(Alias), made = erlang:monotonic_time()},
    put(?ALIASES, {Limit, Notes#{Alias => Note}}),
    case rewind_state:is_speculative() andalso not (rewind_state:read())#state.untracked of
        true -> rewind_history:add_effect(fun() -> remove(Alias) end, none);
        false -> ok
    end.

%% @doc Whether this post gets through the alias. `unknown' if that is up to its monitor.
-spec admits(reference(), rewind_nif:post_id() | infinity) -> boolean() | unknown.
admits(Alias, Post) ->
    case notes() of
        {_, #{Alias := #alias{closed = Last}}} when Last =/= false -> Post =< Last;
        {_, #{Alias := #alias{mode = Mode}}} when Mode =:= explicit_unalias; Mode =:= reply -> true;
        {_, #{Alias := _}} -> not rewind_monitor:has_fired(Alias) andalso unknown;
        _ when Post =:= infinity -> owner(Alias) =:= none andalso unknown;
        _ -> rewind_heir:is_due(Alias) orelse unknown
    end.

%% @doc A speculative message has come through the alias.
-spec answered(reference()) -> ok.
answered(Alias) ->
    case notes() of
        {_, #{Alias := #alias{mode = Mode}}} when Mode =:= reply; Mode =:= reply_demonitor -> close(Alias, 0);
        _ -> ok
    end.

%% @doc The monitor acts as removed from here on, and so may its alias.
-spec monitor_ends(reference()) -> ok.
monitor_ends(Monitor) ->
    case notes() of
        {_, #{Monitor := #alias{mode = Mode, closed = false}}} when Mode =/= explicit_unalias -> close(Monitor, last_post());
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

-spec close(reference(), non_neg_integer()) -> ok.
close(Alias, Last) ->
    Before = maps:get(Alias, element(2, notes()), none),
    Open = if Before =:= none -> #alias{mode = explicit_unalias, entry = Alias, made = 0}; true -> Before end,
    set(Alias, Open#alias{closed = Last}),
    rewind_history:add_effect(fun() -> set(Alias, Before) end, fun() -> remove(Alias) end).

-spec last_post() -> non_neg_integer().
last_post() ->
    (rewind_state:read())#state.revealed.

%% While its monitor lasts, a closed note has to say that the alias does not.
-spec remove(reference()) -> boolean().
remove(Alias) ->
    Removed = erlang:unalias(Alias),
    case {notes(), rewind_monitor:is_active(Alias)} of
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
    OneShots = lists:sort([{-Made, Alias} || {Alias, #alias{mode = reply, made = Made, closed = false}} <- maps:to_list(Notes)]),
    Old = [Alias || {_, Alias} <- lists:nthtail(min(?ONE_SHOTS, length(OneShots)), OneShots)],
    Speculative = rewind_state:is_speculative(),
    IsNeeded = fun
        (_, #alias{mode = Mode, closed = false}) when Mode =:= explicit_unalias; Mode =:= reply -> true;
        (Alias, #alias{closed = Closed}) -> rewind_monitor:is_active(Alias) orelse (Speculative andalso Closed =/= false)
    end,
    Kept = maps:filter(IsNeeded, maps:without(Old, Notes)),
    {max(16, 2 * map_size(Kept)), Kept}.
