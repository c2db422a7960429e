%% @private
%% @doc The process's `#state{}'. Its absence is what every fast path tests for.
-module(rewind_state).

-export([read/0, write/1, release/1, is_speculative/0]).

-include("../rewind_runtime.hrl").

-spec read() -> #state{}.
read() ->
    case get(?STATE) of
        undefined -> #state{};
        State -> State
    end.

-spec write(#state{}) -> ok.
write(State) ->
    put(?STATE, State),
    ok.

%% @doc Writes the state, or makes the process idle if there is nothing in it.
-spec release(#state{}) -> ok.
release(#state{doomed = Dictionary, resuming = none, failure = none} = State) when Dictionary =/= none ->
    write(State#state{doomed = none}),
    rewind_tracking:restored(false),
    release(read());
release(
    #state{stash = [], view = [], transactions = [], resuming = none, failure = none, untracked = false, dying = none} = State
) when map_size(State#state.ended) =:= 0 ->
    _ =
        case queue:is_empty(State#state.history) of
            true -> erase(?STATE);
            false -> put(?STATE, State)
        end,
    ok;
release(State) ->
    write(State).

%% @doc Whether the process was speculative when it last synced.
-spec is_speculative() -> boolean().
is_speculative() ->
    case get(?STATE) of
        undefined -> false;
        #state{history = History} -> not queue:is_empty(History)
    end.
