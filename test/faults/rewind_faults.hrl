%% Makes the including module an instrumented suite for rewind_faults_tests.
-compile({parse_transform, rewind_transform}).
-compile([export_all, nowarn_export_all, nowarn_unused_import]).

-include_lib("stdlib/include/assert.hrl").

-import(rewind_test, [tell/2, expect/1, start/1, await/1, outside/1, until/1, blocked/1, dead/1]).
-import(rewind_test, [outsider/0, received/1, tally/0, count/1, counted/1]).
