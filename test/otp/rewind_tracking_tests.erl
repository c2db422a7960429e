%% Calls that a speculative process makes through uninstrumented client code.
-module(rewind_tracking_tests).

-import(effects_test, [plain/3, undone/1]).
-import(log_server, [read/1]).

-include("../support/rewind_test.hrl").

put(Server, Item, Timeout) -> plain(gen_server, call, [Server, {put, Item}, Timeout]).

%% The server takes nothing until it is told `go'.
busy_server() ->
    {Test, Server} = {self(), log_server:start()},
    gen_server:cast(Server, {run, fun(_) -> tell(Test, busy), expect(go), {noreply, []} end}),
    expect(busy),
    Server.

await_request(Server, Count) ->
    until(fun() -> length([Call || {'$gen_call', _, _} = Call <- rewind_test:mailbox(Server)]) >= Count end).

assert_nothing_left() ->
    ?assertEqual({[], {monitors, []}}, {rewind_test:mailbox(), process_info(self(), monitors)}).

%% Of the two runs of the client, one is undone and one is committed.
both_ways(Client) ->
    ?assertThrow(undo, rewind:transaction(fun() -> Client(undone), throw(undo) end, #{irreversible => error})),
    rewind:transaction(fun() -> Client(kept) end, #{irreversible => error}),
    assert_nothing_left().

waiting_request_of_a_killed_client_is_dropped_case() ->
    Server = busy_server(),
    Client = start(fun() -> rewind:transaction(fun() -> put(Server, undone, infinity) end) end),
    await_request(Server, 1),
    exit(Client, kill),
    dead(Client),
    tell(Server, go),
    ?assertEqual([], read(Server)).

waiting_request_of_a_worker_that_is_run_again_counts_once_case() ->
    {Shared, Server} = {log_server:start(), busy_server()},
    Once = tally(),
    Pay = fun() ->
        count(Once) =:= 1 andalso expect(go),
        Seen = read(Shared),
        Self = self(),
        Worker = spawn(fun() -> Self ! {self(), put(Server, Seen, infinity)} end),
        receive {Worker, ok} -> ok end
    end,
    Client = start(fun() -> rewind:transaction(Pay) end),
    T = rewind:check(),
    log_server:put(Shared, undone),
    tell(Client, go),
    await_request(Server, 1),
    rewind:rollback(T),
    await_request(Server, 2),
    tell(Server, go),
    ?assertEqual({ok, [[]]}, {await(Client), read(Server)}).

call_that_has_timed_out_goes_with_its_checkpoint_case() ->
    Server = busy_server(),
    Late = fun(Item) -> ?assertExit({timeout, _}, put(Server, Item, 1)) end,
    Late(before),
    both_ways(Late),
    Late(afterwards),
    tell(Server, go),
    ?assertEqual([before, kept, afterwards], read(Server)).

asynchronous_request_is_tracked_case() ->
    Server = log_server:start(),
    both_ways(fun(Item) ->
        Request = plain(gen_server, send_request, [Server, {put, Item}]),
        {reply, ok} = plain(gen_server, receive_response, [Request, infinity])
    end),
    ?assertEqual([kept], read(Server)).

multi_call_is_tracked_with_and_without_its_helper_case() ->
    Server = log_server:start(),
    register(?MODULE, Server),
    [
        both_ways(fun(Item) ->
            {[{_, ok}], []} = plain(gen_server, multi_call, [[node()], ?MODULE, {put, Item}, Timeout])
        end)
     || Timeout <- [infinity, 60000]
    ],
    ?assertEqual([kept, kept], read(Server)).

call_to_a_machine_is_tracked_however_it_is_named_case() ->
    {ok, Machine} = gen_statem:start({local, ?MODULE}, managed_events, fun() -> {ok, a, #{items => []}} end, []),
    yes = global:register_name(?MODULE, Machine),
    Add = fun(Item) ->
        {run, fun({call, From}, _, #{items := Items}) ->
            {keep_state, #{items => [Item | Items]}, {reply, From, ok}}
        end}
    end,
    Ways = [{Name, Timeout} || Name <- [Machine, ?MODULE, {global, ?MODULE}], Timeout <- [infinity, 60000]],
    [both_ways(fun(Item) -> ok = plain(gen_statem, call, [Name, Add(Item), Timeout]) end) || {Name, Timeout} <- Ways],
    ?assertEqual({a, #{items => [kept || _ <- Ways]}}, sys:get_state(Machine)).

call_that_a_callback_receives_itself_is_tracked_case() ->
    Server = log_server:start(),
    Take = fun(Log) ->
        receive {'$gen_call', From, {put, Item}} -> gen_server:reply(From, ok), {noreply, Log ++ [Item]} end
    end,
    gen_server:cast(Server, {run, Take}),
    both_ways(fun(Item) -> put(Server, Item, infinity) end),
    ?assertEqual([kept], read(Server)).

%% The request waits for the server, which is told `go' once the checkpoint is rolled back.
undone_before_the_start(Name, Server, Pause) ->
    undone(fun() ->
        plain(erlang, send, [Name, {'$gen_call', {self(), make_ref()}, {put, undone}}]),
        timer:sleep(Pause)
    end),
    tell(Server, go),
    ?assertEqual([], read(Server)).

call_that_comes_between_the_name_and_init_is_tracked_case() ->
    Test = self(),
    start(fun() -> gen_server:start({via, plain, {?MODULE, Test}}, log_server, fun() -> {ok, []} end, []) end),
    undone_before_the_start(?MODULE, expect(registered), 0).

call_that_comes_long_before_enter_loop_is_tracked_case() ->
    Server = proc_lib:start(?MODULE, late_loop, []),
    undone_before_the_start(Server, Server, 1000).

late_loop() ->
    proc_lib:init_ack(self()),
    expect(go),
    gen_server:enter_loop(log_server, [], []).

calls_that_share_a_tag_are_each_tracked_case() ->
    Servers = [busy_server(), busy_server()],
    Ask = fun(Item) ->
        [plain(erlang, send, [S, {'$gen_call', {self(), tag}, {put, Item}}]) || _ <- [1, 2], S <- Servers]
    end,
    rewind:transaction(fun() -> Ask(kept) end),
    undone(fun() -> Ask(undone) end),
    [tell(Server, go) || Server <- Servers],
    ?assertEqual([[kept, kept], [kept, kept]], lists:map(fun log_server:read/1, Servers)).

call_stays_behind_an_earlier_cast_that_is_released_meanwhile_case() ->
    [
        begin
            Server = busy_server(),
            Send = fun(N) ->
                log_server:add(Server, {N, Padding}),
                plain(gen_server, send_request, [Server, {put, {N + 1, []}}])
            end,
            Requests = rewind:transaction(fun() -> lists:map(Send, [1, 3]) end),
            tell(Server, go),
            [{reply, ok} = plain(gen_server, receive_response, [Request, 60000]) || Request <- Requests],
            ?assertEqual([1, 2, 3, 4], [N || {N, _} <- read(Server)])
        end
     || Padding <- [[], lists:seq(1, 10000)]
    ].

requests_keep_their_order_wherever_the_commit_falls_case() ->
    Server = log_server:start(),
    Round = fun(N) ->
        Requests = rewind:transaction(fun() ->
            Sent = [plain(gen_server, send_request, [Server, {put, Item}]) || Item <- [1, 2, 3, 4]],
            lists:seq(1, N rem 200 * 20),
            Sent
        end),
        [{reply, ok} = plain(gen_server, receive_response, [Request, 60000]) || Request <- Requests],
        log_server:run(Server, fun(_, Log) -> {reply, Log, []} end)
    end,
    ?assertEqual([[1, 2, 3, 4]], lists:usort(lists:map(Round, lists:seq(1, 10000)))).

undone_request_that_nobody_waited_for_leaves_nothing_case() ->
    Server = log_server:start(),
    undone(fun() ->
        plain(gen_server, send_request, [Server, {run, fun(_, Log) -> {noreply, [asked | Log]} end}]),
        until(fun() -> plain(sys, get_state, [Server]) =:= [asked] end)
    end),
    ?assertEqual(none, effects_test:next()),
    assert_nothing_left().

owner_outlives_the_undone_call_of_a_linked_helper_case() ->
    {Test, Shared, Server} = {self(), log_server:start(), busy_server()},
    Once = tally(),
    Pay = fun() ->
        count(Once) =:= 1 andalso expect(go),
        Seen = read(Shared),
        plain:in_helper(fun() -> put(Server, Seen, infinity) end)
    end,
    Client = start(fun() -> tell(Test, {paid, rewind:transaction(Pay)}) end),
    T = rewind:check(),
    log_server:put(Shared, undone),
    tell(Client, go),
    await_request(Server, 1),
    rewind:rollback(T),
    tell(Server, go),
    ?assertEqual({ok, [[]]}, {expect(paid), read(Server)}).

child_that_was_let_go_is_a_client_like_any_other_once_its_parent_is_gone_case() ->
    {Test, Server} = {self(), log_server:start()},
    [
        begin
            Parent = start(fun() -> rewind:transaction(fun() -> tell(Test, {child, plain:detached()}), End() end) end),
            Child = expect(child),
            dead(Parent),
            until(fun() -> tell(Child, {Test, fun() -> plain:call(Server, read) end}), expect(ran) =:= [] end)
        end
     || End <- [fun() -> throw(undo) end, fun() -> plain(erlang, exit, [self(), kill]) end]
    ].

call_of_a_process_that_somebody_else_traces_is_tracked_case() ->
    {Server, Tracer} = {log_server:start(), outsider()},
    1 = plain(erlang, trace, [self(), true, [garbage_collection, {tracer, Tracer}]]),
    both_ways(fun(Item) -> put(Server, Item, infinity) end),
    ?assertEqual({[kept], {tracer, Tracer}}, {read(Server), erlang:trace_info(self(), tracer)}).

process_can_be_traced_under_a_checkpoint_case() ->
    Tracer = outsider(),
    undone(fun() -> ?assertEqual(1, erlang:trace(self(), true, [garbage_collection, {tracer, Tracer}])) end),
    ?assertEqual({tracer, Tracer}, erlang:trace_info(self(), tracer)).
