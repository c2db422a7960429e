%% @doc Large checkpoints: time and memory against a tenth of the size, and time on normal schedulers.
-module(bench_scale).

-compile({parse_transform, rewind_transform}).

-export([run/0, endurance/0]).

-spec run() -> ok.
run() ->
    bench_harness:heading("100,000 processes, against 10,000 (us to close)"),
    _ = [
        tenth(io_lib:format("~p of a ~p", [Close, Shape]), 100000, fun(N) ->
            spread(Shape, N, Close, fun(Fun) -> Fun() end)
        end)
     || Shape <- [fan_out, chain], Close <- [commit, rollback]
    ],

    bench_harness:heading("1,000 nested checkpoints, and 1,000,000 events in one, against a tenth (us, bytes)"),
    _ = [
        tenth(io_lib:format("nested, ~p", [Order]), 1000, fun(N) ->
            nest(N, Order, fun bench_harness:time/1) div 1000
        end)
     || Order <- [commit, rollback, commit_outermost_first]
    ],
    _ = [
        tenth(io_lib:format("events, ~p", [Close]), 1000000, fun(N) ->
            bench_harness:time(fun() -> events(N, Close, fun() -> ok end) end) div 1000
        end)
     || Close <- [commit, rollback]
    ],
    memory(),

    bench_harness:heading("Normal schedulers during the rollback of 100,000 processes"),
    _ = [
        bench_harness:isolated(fun() -> spread(Shape, 100000, rollback, fun(Close) -> watch(Shape, Close) end) end)
     || Shape <- [fan_out, chain]
    ],
    ok.

-spec tenth(io_lib:chars(), pos_integer(), fun((pos_integer()) -> number())) -> ok.
tenth(Name, Size, Measure) ->
    Rounds = bench_harness:interleave(
        5, [fun() -> bench_harness:isolated(fun() -> Measure(N) end) end || N <- [Size, Size div 10]]
    ),
    bench_harness:report(Name, {at_most, 12}, [{Whole, Tenth} || [Whole, Tenth] <- Rounds]).

%% Touches the processes under one checkpoint, and times the closing of it.
-spec spread(fan_out | chain, pos_integer(), commit | rollback, Around :: fun((fun(() -> Micros)) -> Micros)) -> Micros.
spread(Shape, Count, Close, Around) ->
    Start = fun(Next) -> spawn(bench_instrumented, relay, [Next]) end,
    {Pids, Entries} =
        case Shape of
            fan_out ->
                All = [Start(none) || _ <- lists:seq(1, Count)],
                {All, All};
            chain ->
                All = lists:foldl(
                    fun(_, [Next | _] = Later) -> [Start(Next) | Later] end, [Start(none)], lists:seq(2, Count)
                ),
                {All, [hd(All)]}
        end,
    0 = touches(Pids),
    T = rewind:check(),
    _ = [Pid ! {touch, self()} || Pid <- Entries],
    _ = [receive touched -> ok end || _ <- Entries],
    Micros = Around(fun() -> bench_harness:time(fun() -> rewind:Close(T) end) div 1000 end),
    Expected = if Close =:= commit -> Count; true -> 0 end,
    Expected = touches(Pids),
    bench_harness:stop(Pids),
    Micros.

-spec touches([pid()]) -> non_neg_integer().
touches(Pids) ->
    lists:sum([begin Pid ! {count, self()}, receive {count, Count} -> Count end end || Pid <- Pids]).

%% Each checkpoint adds one to the balance.
-spec nest(pos_integer(), commit | rollback | commit_outermost_first, Measure :: fun((fun(() -> term())) -> Result)) ->
    Result.
nest(Depth, Order, Measure) ->
    Server = bench_instrumented:start(fun() -> none end),
    Result = Measure(fun() ->
        Opened = open(Depth, Server),
        case Order of
            commit_outermost_first -> [rewind:commit(T) || T <- Opened];
            Close -> [rewind:Close(T) || T <- lists:reverse(Opened)]
        end
    end),
    Expected = if Order =:= rollback -> 0; true -> Depth end,
    [Expected] = bench_plain:total([Server]),
    bench_harness:stop([Server]),
    Result.

-spec open(pos_integer(), pid()) -> [rewind:checkpoint()].
open(Depth, Server) ->
    [begin T = rewind:check(), N = gen_server:call(Server, {add, 1}), T end || N <- lists:seq(1, Depth)].

%% A call is four events. `Full' runs while they are all kept.
-spec events(pos_integer(), commit | rollback, Full :: fun(() -> Result)) -> Result.
events(Count, Close, Full) ->
    Server = bench_instrumented:start(fun() -> none end),
    T = rewind:check(#{max_events => infinity}),
    bench_instrumented:calls(Server, Count div 4 - 1),
    1 = gen_server:call(Server, {add, 1}),
    true = maps:get(events, rewind:stats()) > Count,
    Result = Full(),
    rewind:Close(T),
    Expected = if Close =:= commit -> 1; true -> 0 end,
    [Expected] = bench_plain:total([Server]),
    bench_harness:stop([Server]),
    Result.

-spec memory() -> ok.
memory() ->
    Growth = fun(Grow) ->
        Before = bench_harness:live_bytes(),
        Grow(fun() -> bench_harness:live_bytes() - Before end)
    end,
    Nested = fun(Depth) ->
        Server = bench_instrumented:start(fun() -> none end),
        Bytes = Growth(fun(Grown) -> [T | _] = open(Depth, Server), Used = Grown(), rewind:rollback(T), Used end),
        bench_harness:stop([Server]),
        Bytes
    end,
    Events = fun(Count) -> Growth(fun(Grown) -> events(Count, commit, Grown) end) end,
    tenth("nested, memory", 1000, Nested),
    tenth("events, memory", 1000000, Events),
    bench_harness:note(
        "bytes per event, messages included", "~b", [bench_harness:isolated(fun() -> Events(1000000) end) div 1000000]
    ).

%% Any process that keeps a normal scheduler for over 1 ms is reported, in a NIF or not.
-spec watch(atom(), fun(() -> Result)) -> Result.
watch(Shape, Close) ->
    {Result, Long} = bench_harness:long_schedules(Close),
    InNif = [
        Millis
     || {Millis, Places} <- Long,
        lists:keymember(rewind_nif, 1, Places) orelse lists:keymember(rewind_engine, 1, Places)
    ],
    bench_harness:note(
        io_lib:format("~p: runs over 1 ms; those at a NIF call", [Shape]), "~b; ~w", [length(Long), InNif]
    ),
    Result.

%% @doc Ten minutes of contended transfers, or as many as the environment variable MINUTES says.
-spec endurance() -> ok.
endurance() ->
    bench_harness:heading("Memory under load: 64 clients, 10 accounts, 10% failing (MB)"),
    Servers = [bench_instrumented:start(fun() -> none end) || _ <- lists:seq(1, 10)],
    Minute = fun Load(End) ->
        bench_transfers:load(Servers, 64, 200, #{}),
        erlang:monotonic_time(second) >= End orelse Load(End)
    end,
    _ = [
        begin
            Minute(erlang:monotonic_time(second) + 60),
            {Beam, Resident} = bench_harness:memory(),
            bench_harness:note(
                io_lib:format("minute ~b", [N]),
                "BEAM and native ~.1f, resident ~.1f, checks ~b",
                [Beam / 1.0e6, Resident / 1.0e6, maps:get(checks, rewind:stats())]
            )
        end
     || N <- lists:seq(1, list_to_integer(os:getenv("MINUTES", "10")))
    ],
    bench_harness:stop(Servers).
