%% @doc Measuring: every figure is a ratio within one run, the median of interleaved repeats.
-module(bench_harness).

-export([
    heading/1, compare/4, interleave/2, report/3, note/3, median/1, time/1, isolated/1, parallel/2, stop/1, at_rest/0,
    memory/0
]).
-export([live_bytes/0, long_schedules/1]).
-export_type([target/0]).

-type target() :: {at_most | at_least, number()} | none.

-spec heading(string()) -> ok.
heading(Title) ->
    io:format("~n~ts~n", [Title]).

%% @doc Reports `Subject() / Baseline()'.
-spec compare(io_lib:chars(), target(), Subject :: fun(() -> number()), Baseline :: fun(() -> number())) -> ok.
compare(Name, Target, Subject, Baseline) ->
    report(Name, Target, [{S, B} || [S, B] <- interleave(9, [Subject, Baseline])]).

%% @doc Runs the funs in turn, after one round to warm up, and alternates their order.
%% The environment variable REPEATS overrides the number of rounds.
-spec interleave(pos_integer(), [fun(() -> Result)]) -> [[Result]].
interleave(Repeats, Funs) ->
    Round = fun
        (N) when N rem 2 =:= 0 -> [Fun() || Fun <- Funs];
        (_) -> lists:reverse([Fun() || Fun <- lists:reverse(Funs)])
    end,
    tl([Round(N) || N <- lists:seq(0, list_to_integer(os:getenv("REPEATS", integer_to_list(Repeats))))]).

-spec report(io_lib:chars(), target(), [{Subject :: number(), Baseline :: number()}]) -> ok.
report(Name, Target, Pairs) ->
    Ratios = [Subject / Baseline || {Subject, Baseline} <- Pairs],
    Ratio = median(Ratios),
    Verdict =
        case Target of
            none -> "";
            {at_most, Limit} -> io_lib:format("<= ~p ~s", [Limit, if Ratio =< Limit -> "met"; true -> "SHORT" end]);
            {at_least, Limit} -> io_lib:format(">= ~p ~s", [Limit, if Ratio >= Limit -> "met"; true -> "SHORT" end])
        end,
    {Subjects, Baselines} = lists:unzip(Pairs),
    io:format("  ~-50ts ~6.2fx (~.2f-~.2f)  ~-14s ~b against ~b~n", [
        Name, Ratio, lists:min(Ratios), lists:max(Ratios), Verdict, round(median(Subjects)), round(median(Baselines))
    ]).

-spec note(io_lib:chars(), io:format(), [term()]) -> ok.
note(Name, Format, Arguments) ->
    io:format("  ~-50ts ~ts~n", [Name, io_lib:format(Format, Arguments)]).

-spec median([number(), ...]) -> number().
median(Numbers) ->
    lists:nth((length(Numbers) + 1) div 2, lists:sort(Numbers)).

%% @doc In nanoseconds.
-spec time(fun(() -> term())) -> pos_integer().
time(Fun) ->
    Start = erlang:monotonic_time(nanosecond),
    _ = Fun(),
    erlang:monotonic_time(nanosecond) - Start.

-spec isolated(fun(() -> Result)) -> Result.
isolated(Fun) ->
    hd(parallel(1, fun(_) -> Fun() end)).

-spec parallel(pos_integer(), fun((pos_integer()) -> Result)) -> [Result].
parallel(Count, Fun) ->
    Running = [spawn_monitor(fun() -> exit({result, Fun(N)}) end) || N <- lists:seq(1, Count)],
    [
        receive
            {'DOWN', Monitor, _, _, {result, Result}} -> Result;
            {'DOWN', Monitor, _, _, Reason} -> error(Reason)
        end
     || {_, Monitor} <- Running
    ].

-spec stop([pid()]) -> ok.
stop(Pids) ->
    at_rest(),
    _ = [exit(Pid, kill) || Pid <- Pids],
    false = lists:any(fun erlang:is_process_alive/1, Pids),
    ok.

-spec at_rest() -> ok.
at_rest() ->
    #{checkpoints := 0, events := 0, held := 0} = rewind:stats(),
    ok.

%% @doc The native library allocates through the BEAM, so this covers it. Heaps count for what is
%% in them, since their sizes go up in steps.
-spec live_bytes() -> pos_integer().
live_bytes() ->
    _ = memory(),
    Heaps = [
        proplists:get_value(recent_size, Info)
     || Pid <- processes(), {_, Info} <- [process_info(Pid, garbage_collection_info)]
    ],
    erlang:memory(system) + lists:sum(Heaps) * erlang:system_info(wordsize).

%% @doc Also gives each run of over 1 ms on a normal scheduler, with where it began and ended.
-spec long_schedules(fun(() -> Result)) -> {Result, [{Millis :: pos_integer(), [mfa()]}]}.
long_schedules(Fun) ->
    Collector = spawn(fun() -> receive done -> exit(process_info(self(), messages)) end end),
    Monitor = monitor(process, Collector),
    _ = erlang:system_monitor(Collector, [{long_schedule, 1}]),
    Result = Fun(),
    timer:sleep(1000),
    _ = erlang:system_monitor(undefined),
    Collector ! done,
    receive
        {'DOWN', Monitor, _, _, {messages, Reports}} ->
            {Result, [
                {proplists:get_value(timeout, Info), [MFA || {_, {_, _, _} = MFA} <- Info]}
             || {monitor, _, long_schedule, Info} <- Reports
            ]}
    end.

%% @doc The bytes of the BEAM's own allocations, and of the whole OS process (Linux only).
-spec memory() -> {Beam :: pos_integer(), Resident :: non_neg_integer()}.
memory() ->
    _ = [garbage_collect(Pid) || Pid <- processes()],
    timer:sleep(50),
    Resident =
        case file:read_file("/proc/self/status") of
            {ok, Status} ->
                {match, [Kilobytes]} = re:run(Status, "VmRSS:\\s*(\\d+)", [{capture, all_but_first, list}]),
                1024 * list_to_integer(Kilobytes);
            {error, _} ->
                0
        end,
    {erlang:memory(total), Resident}.
