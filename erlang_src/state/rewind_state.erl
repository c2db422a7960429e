%% @private
%% @doc Keeps the pieces of state that a process has only while it is not idle. They share one key, whose absence
%% is what every fast path tests for. Each piece is opaque, and is read and written by its owner alone.
-module(rewind_state).

-export([set_course/1, set_history/1, set_stash/1, set_masks/1, clear/0]).

-include("../rewind_runtime.hrl").
-include("rewind_state.hrl").

-compile({inline, [read/0]}).

-spec set_course(rewind_course:t()) -> ok.
set_course(Course) ->
    put(?STATE, (read())#state{course = Course}),
    ok.

-spec set_history(rewind_history:t()) -> ok.
set_history(History) ->
    put(?STATE, (read())#state{history = History}),
    ok.

-spec set_stash(rewind_stash:t()) -> ok.
set_stash(Stash) ->
    put(?STATE, (read())#state{stash = Stash}),
    ok.

-spec set_masks(rewind_masks:t()) -> ok.
set_masks(Masks) ->
    put(?STATE, (read())#state{masks = Masks}),
    ok.

%% @doc Makes the process idle.
-spec clear() -> term().
clear() -> erase(?STATE).

-spec read() -> #state{}.
read() ->
    case get(?STATE) of
        undefined -> #state{};
        State -> State
    end.
