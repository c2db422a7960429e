%% What the suites of side effects share.
-module(effects_test).

-compile({parse_transform, rewind_transform}).

-export([undone/1, in/2, next/0, actions/1, plain/3]).

%% Runs the fun under a checkpoint that is rolled back, and gives its value.
undone(Fun) ->
    T = rewind:check(),
    Value = Fun(),
    rewind:rollback(T),
    Value.

%% Runs the fun in a log_server's callback.
in(Server, Fun) -> log_server:run(Server, fun(_, Log) -> {reply, Fun(), Log} end).

next() -> receive Message -> Message after 0 -> none end.

actions(T) -> [Action || #{action := Action} <- maps:get(irreversible, rewind:info(T))].

%% The call as uninstrumented code makes it.
plain(Module, Function, Arguments) -> apply(Module, Function, Arguments).
