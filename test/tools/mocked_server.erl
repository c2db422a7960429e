%% A gen_server for meck to mock.
-module(mocked_server).

-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).
%% It names a function that a mock does not have.
-rewind({safe_try, [add/2]}).

-export([init/1, handle_call/3, handle_cast/2]).

init(N) -> {ok, N}.

handle_call({add, More}, _, N) -> {reply, add(N, More), add(N, More)}.

handle_cast({add, More}, N) -> {noreply, add(N, More)}.

add(N, More) -> N + More.
