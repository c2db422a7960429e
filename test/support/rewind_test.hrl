%% Makes the including module an instrumented suite: each function named *_case is a test.
-compile({parse_transform, rewind_transform}).
-compile([export_all, nowarn_export_all]).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_test, [tell/2, expect/1, start/1, await/1, outside/1, until/1, blocked/1, dead/1]).
-import(rewind_test, [outsider/0, received/1, tally/0, count/1, counted/1]).
-compile(nowarn_unused_import).

all_test_() -> rewind_test:cases(?MODULE).
