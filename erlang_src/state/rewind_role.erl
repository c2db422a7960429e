%% @private
%% @doc What a process keeps while it is a managed behaviour.
-module(rewind_role).

-export([manage/1, resign/1, stop_wake_ups/1, is_behaviour/0, in_callback/0, between_callbacks/1]).
-export([is_parent/1, forget_parent/0, statem/0, set_statem/1, take_statem/0]).
-export([set_callback_state/1, take_callback_state/0, callback_state_entry/1, callback_state_entries/0]).

-include("../rewind_runtime.hrl").

%% @doc Makes the calling process a managed behaviour, in the middle of a callback.
-spec manage(Parent :: term()) -> ok.
manage(Parent) ->
    {links, Links} = process_info(self(), links),
    _ = lists:member(Parent, Links) andalso put(?PARENT, Parent),
    put(?GAP, false),
    _ = rewind_engine:set_introduced(false),
    ok = rewind_engine:set_role(server).

%% @doc The process is no longer a managed behaviour.
-spec resign(unknown | receiver) -> ok.
resign(Role) ->
    _ = [erase(Key) || Key <- [?GAP, ?PARENT, ?STATEM]],
    _ = rewind_engine:set_introduced(false),
    stop_wake_ups(Role).

-spec stop_wake_ups(unknown | receiver) -> ok.
stop_wake_ups(Role) ->
    ok = rewind_engine:set_role(Role),
    flush_wake_ups().

-spec flush_wake_ups() -> ok.
flush_wake_ups() ->
    receive
        {?WAKE, _} -> flush_wake_ups()
    after 0 -> ok
    end.

-spec is_behaviour() -> boolean().
is_behaviour() -> get(?GAP) =/= undefined.

%% @doc From here on, a callback that is called acts as an ordinary function.
-spec in_callback() -> term().
in_callback() -> put(?GAP, false).

%% @doc The next call of one of the module's callbacks is the engine's.
-spec between_callbacks(module()) -> term().
between_callbacks(Module) -> put(?GAP, Module).

%% @doc Whether the exit of this process stops the behaviour.
-spec is_parent(term()) -> boolean().
is_parent(Pid) -> is_pid(Pid) andalso Pid =:= get(?PARENT).

-spec forget_parent() -> term().
forget_parent() -> erase(?PARENT).

%% @doc Where a gen_statem's engine stands, or `undefined' in any other process.
-spec statem() -> term().
statem() -> get(?STATEM).

-spec set_statem(term()) -> term().
set_statem(Standing) -> put(?STATEM, Standing).

-spec take_statem() -> term().
take_statem() -> erase(?STATEM).

%% @doc Notes the state that the running callback began with. Restore points keep this with the user's
%% dictionary, which is how `terminate' finds the stable state.
-spec set_callback_state(term()) -> term().
set_callback_state(State) -> put(?CALLBACK_STATE, {State}).

-spec take_callback_state() -> {State :: term()} | undefined.
take_callback_state() -> erase(?CALLBACK_STATE).

%% @doc What a restore point keeps of this state.
-spec callback_state_entry(term()) -> {term(), term()}.
callback_state_entry(State) -> {?CALLBACK_STATE, {State}}.

-spec callback_state_entries() -> [{term(), term()}].
callback_state_entries() -> [callback_state_entry(State) || {State} <- [get(?CALLBACK_STATE)]].
