%% @doc The subject, as it is written.
-module(bench_plain).

-include("subject.hrl").
