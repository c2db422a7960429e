%% @doc `make bench' runs every section but `endurance'; `make bench ONLY="idle scale"' runs those.
-module(rewind_bench).

-export([main/1]).

-spec main([atom()]) -> no_return().
main([]) ->
    main([Name || {Name, _} <- sections(), Name =/= endurance]);
main(Names) ->
    ok = logger:set_primary_config(level, warning),
    case Names -- [Name || {Name, _} <- sections()] of
        [] ->
            io:format("~ts", [erlang:system_info(system_version)]),
            _ = [bench_harness:isolated(Run) || {Name, Run} <- sections(), lists:member(Name, Names)],
            halt(0);
        Unknown ->
            io:format(standard_error, "no such section: ~w; there are ~w~n", [
                Unknown, [Name || {Name, _} <- sections()]
            ]),
            halt(2)
    end.

-spec sections() -> [{atom(), fun(() -> term())}].
sections() ->
    [
        {idle, fun bench_idle:run/0},
        {uncontended, fun bench_transfers:uncontended/0},
        {transfers, fun bench_transfers:run/0},
        {cluster, fun rewind_bench_cluster:run/0},
        {scale, fun bench_scale:run/0},
        {compile, fun bench_compile:run/0},
        {endurance, fun bench_scale:endurance/0}
    ].
