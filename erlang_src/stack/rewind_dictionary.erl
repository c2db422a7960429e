%% @private
%% @doc The user's part of the process dictionary: its snapshots, and the BIFs that would show
%% or erase Rewind's part.
-module(rewind_dictionary).

-export([snapshot/0, restore/1]).
-export([get/1, erase/1, get_keys/1, get_keys/2]).

-compile({no_auto_import, [get/1, erase/1, get_keys/1]}).
-compile({inline, [is_runtime/1]}).

-include("../rewind_runtime.hrl").

%% @doc Costs a word or so per key, whatever the size of the values.
-spec snapshot() -> [{term(), term()}].
snapshot() ->
    [Entry || {Key, _} = Entry <- get(), not is_runtime(Key)].

-spec restore([{term(), term()}]) -> ok.
restore(Snapshot) ->
    _ = [erlang:erase(Key) || Key <- get_keys(), not is_runtime(Key)],
    _ = [put(Key, Value) || {Key, Value} <- Snapshot],
    ok.

-spec get(rewind_effects:site()) -> [{term(), term()}].
get(_) ->
    [Entry || {Key, _} = Entry <- get(), not is_hidden(Key)].

-spec erase(rewind_effects:site()) -> [{term(), term()}].
erase(Site) ->
    [{Key, erlang:erase(Key)} || {Key, _} <- get(Site)].

-spec get_keys(rewind_effects:site()) -> [term()].
get_keys(_) ->
    [Key || Key <- get_keys(), not is_hidden(Key)].

-spec get_keys(rewind_effects:site(), term()) -> [term()].
get_keys(_, Value) ->
    [Key || Key <- erlang:get_keys(Value), not is_hidden(Key)].

%% The keys that a rollback leaves alone.
-spec is_runtime(term()) -> boolean().
is_runtime(?STATE) -> true;
is_runtime(?HANDLE) -> true;
is_runtime(?RECEIVER) -> true;
is_runtime(?CONTEXTS) -> true;
is_runtime(?MONITORS) -> true;
is_runtime(?ALIASES) -> true;
is_runtime(?TIMERS) -> true;
is_runtime(?HOOKED) -> true;
is_runtime(?RECORDED) -> true;
is_runtime(?STARTING) -> true;
is_runtime(?TRACED) -> true;
is_runtime(?ONCE_BACK) -> true;
is_runtime(?GAP) -> true;
is_runtime(?STATEM) -> true;
is_runtime(?PARENT) -> true;
is_runtime(_) -> false.

-spec is_hidden(term()) -> boolean().
is_hidden(Key) when is_atom(Key) -> lists:prefix("$rewind", atom_to_list(Key));
is_hidden(_) -> false.
