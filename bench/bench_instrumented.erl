%% @doc The subject, instrumented.
-module(bench_instrumented).

-compile({parse_transform, rewind_transform}).

-include("subject.hrl").
