%% @doc What instrumented code costs while it takes part in no checkpoint.
-module(bench_idle).

-export([run/0]).

-spec run() -> ok.
run() ->
    bench_harness:heading("No checkpoint open, against uninstrumented code (ns each)"),
    messaging(1.05, 1.10, 1.15),
    twins("spawn of a process that receives", none, 20000, fun(M, N) -> M:spawns_that_receive(N) end),
    Sum = bench_plain:sequential(200000),
    twins("sequential code", {at_most, 1.05}, 200000, fun(M, N) -> Sum = M:sequential(N) end),

    bench_harness:heading("The same while 100 unrelated checkpoints are open"),
    Servers = [bench_instrumented:start(fun() -> none end) || _ <- lists:seq(1, 100)],
    Owners = [hold_open(Server) || Server <- Servers],
    messaging(1.10, 1.10, 1.10),
    _ = [begin Owner ! close, receive closed -> ok end end || Owner <- Owners],
    bench_harness:stop(Servers),

    bench_harness:heading("A call behind 100,000 queued messages, against an empty mailbox (ns each)"),
    behind("idle", fun(Fun) -> Fun() end),
    behind("in a transaction", fun rewind:transaction/1).

-spec messaging(float(), float(), float()) -> ok.
messaging(Call, PingPong, Spawn) ->
    twins("gen_server call", {at_most, Call}, 20000, fun(M, N) ->
        Server = M:start(fun() -> none end),
        M:calls(Server, N),
        exit(Server, kill)
    end),
    twins("ping-pong", {at_most, PingPong}, 50000, fun(M, N) -> M:ping_pong(N) end),
    twins("spawn", {at_most, Spawn}, 20000, fun(M, N) -> M:spawns(N) end).

-spec twins(string(), bench_harness:target(), pos_integer(), fun((module(), pos_integer()) -> term())) -> ok.
twins(Name, Target, N, Work) ->
    Each = fun(M) ->
        fun() -> bench_harness:isolated(fun() -> bench_harness:time(fun() -> Work(M, N) end) / N end) end
    end,
    Rounds = bench_harness:interleave(41, [Each(bench_instrumented), Each(bench_plain)]),
    bench_harness:report(Name, Target, [{Subject, Baseline} || [Subject, Baseline] <- Rounds]).

-spec hold_open(pid()) -> pid().
hold_open(Server) ->
    Parent = self(),
    Owner = spawn_link(fun() ->
        T = rewind:check(),
        bench_instrumented:calls(Server, 1),
        Parent ! opened,
        receive close -> rewind:commit(T) end,
        Parent ! closed
    end),
    receive opened -> Owner end.

-spec behind(string(), fun((fun(() -> term())) -> term())) -> ok.
behind(Name, Wrap) ->
    Server = bench_instrumented:start(fun() -> none end),
    Each = fun(Queued) ->
        fun() ->
            bench_harness:isolated(fun() ->
                %% On the heap they would be measured as the cost of collecting garbage, as without Rewind.
                process_flag(message_queue_data, off_heap),
                _ = [self() ! {junk, N} || N <- lists:seq(1, Queued)],
                garbage_collect(),
                Call = fun() -> bench_instrumented:calls(Server, 1) end,
                bench_harness:time(fun() -> [Wrap(Call) || _ <- lists:seq(1, 10000)] end) / 10000
            end)
        end
    end,
    bench_harness:compare(Name, {at_most, 2}, Each(100000), Each(0)),
    bench_harness:stop([Server]).
