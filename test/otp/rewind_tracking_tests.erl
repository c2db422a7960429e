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
        both_ways(fun(Item) -> {[{_, ok}], []} = plain(gen_server, multi_call, [[node()], ?MODULE, {put, Item}, Timeout]) end)
     || Timeout <- [infinity, 60000]
    ],
    ?assertEqual([kept, kept], read(Server)).

call_to_a_machine_is_tracked_however_it_is_named_case() ->
    {ok, Machine} = gen_statem:start({local, ?MODULE}, managed_events, fun() -> {ok, a, #{items => []}} end, []),
    yes = global:register_name(?MODULE, Machine),
    Add = fun(Item) ->
        {run, fun({call, From}, _, #{items := Items}) -> {keep_state, #{items => [Item | Items]}, {reply, From, ok}} end}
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

call_of_a_process_that_somebody_else_traces_is_tracked_case() ->
    {Server, Tracer} = {log_server:start(), outsider()},
    1 = plain(erlang, trace, [self(), true, [garbage_collection, {tracer, Tracer}]]),
    both_ways(fun(Item) -> put(Server, Item, infinity) end),
    ?assertEqual({[kept], {tracer, Tracer}}, {read(Server), erlang:trace_info(self(), tracer)}).

process_can_be_traced_under_a_checkpoint_case() ->
    Tracer = outsider(),
    undone(fun() -> ?assertEqual(1, erlang:trace(self(), true, [garbage_collection, {tracer, Tracer}])) end),
    ?assertEqual({tracer, Tracer}, erlang:trace_info(self(), tracer)).
