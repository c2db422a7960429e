%% A gen_statem for meck to mock.
-module(mocked_statem).

-behaviour(gen_statem).
-compile({parse_transform, rewind_transform}).

-export([init/1, callback_mode/0, counting/3]).

init(N) -> {ok, counting, N}.

callback_mode() -> state_functions.

counting({call, From}, {add, More}, N) -> {keep_state, N + More, {reply, From, N + More}}.
