%% Makes the including module an instrumented suite for the nodes a, b and c.
-compile({parse_transform, rewind_transform}).
-compile([export_all, nowarn_export_all, nowarn_unused_import]).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_test, [
    tell/2, expect/1, start/1, await/1, outside/1, until/1, blocked/1, dead/1, tally/0, count/1, counted/1
]).
-import(cluster_test, [name/1, on/2, at/2, spawn_on/2, result/1, state/1, cut/2, mend/2, doubts/1]).
-import(cluster_test, [freeze/2, thaw/1, discard/2, catch_up/2]).

all_test_() -> cluster_test:cases(?MODULE).
