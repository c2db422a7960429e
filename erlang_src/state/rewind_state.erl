%% @private
%% @doc Keeps the pieces of state that a process has only while it is not idle. They share one key, whose absence
%% is what every fast path tests for. Each piece is opaque, and is read and written by its owner alone.
-module(rewind_state).

-export([course/0, history/0, stash/0, masks/0]).
-export([set_course/1, set_history/1, set_stash/1, set_masks/1, clear/0]).

-include("../rewind_runtime.hrl").

-record(state, {
    course :: rewind_course:t() | undefined,
    history :: rewind_history:t() | undefined,
    stash :: rewind_stash:t() | undefined,
    masks :: rewind_masks:t() | undefined
}).

-compile({inline, [read/0]}).

-spec course() -> rewind_course:t() | undefined.
course() -> (read())#state.course.

-spec set_course(rewind_course:t()) -> term().
set_course(Course) -> put(?STATE, (read())#state{course = Course}).

-spec history() -> rewind_history:t() | undefined.
history() -> (read())#state.history.

-spec set_history(rewind_history:t()) -> term().
set_history(History) -> put(?STATE, (read())#state{history = History}).

-spec stash() -> rewind_stash:t() | undefined.
stash() -> (read())#state.stash.

-spec set_stash(rewind_stash:t()) -> term().
set_stash(Stash) -> put(?STATE, (read())#state{stash = Stash}).

-spec masks() -> rewind_masks:t() | undefined.
masks() -> (read())#state.masks.

-spec set_masks(rewind_masks:t()) -> term().
set_masks(Masks) -> put(?STATE, (read())#state{masks = Masks}).

%% @doc Makes the process idle.
-spec clear() -> term().
clear() -> erase(?STATE).

-spec read() -> #state{}.
read() ->
    case get(?STATE) of
        undefined -> #state{};
        State -> State
    end.
