%% Terms that are cheap to send and impossible to copy, on each way through the engine, and the store that holds them.
-module(rewind_large_term_faults).

-include("rewind_faults.hrl").

%% Forty tuples, and 2^40 without their sharing.
graph() ->
    _ = persistent_term:get(?MODULE, none) =:= none andalso
        persistent_term:put(?MODULE, lists:foldl(fun(_, Node) -> {Node, Node} end, leaf, lists:seq(1, 40))),
    persistent_term:get(?MODULE).

%% A comparison or a failed assertion would walk all of it.
is_graph(Term) ->
    erts_debug:same(Term, graph()).

stored() ->
    map_size(sys:get_state(rewind_store)).

outsider_gets_a_literal_uncopied_and_in_order_case() ->
    {Outsider, Graph} = {outsider(), graph()},
    rewind:transaction(fun() -> [Outsider ! Message || Message <- [first, Graph, #{key => [Graph]}, last]], ok end),
    Outsider ! later,
    [first, Bare, #{key := [Inside]}, last, later] = received(Outsider),
    ?assert(is_graph(Bare) andalso is_graph(Inside)).

alias_gets_a_literal_uncopied_case() ->
    Test = self(),
    Receiver = start(fun() -> tell(Test, {alias, plain:apply(fun erlang:alias/0)}), is_graph(expect(graph)) end),
    Alias = expect(alias),
    rewind:transaction(fun() -> Alias ! {graph, graph()}, ok end),
    ?assert(await(Receiver)).

managed_receiver_gets_a_literal_uncopied_case() ->
    Echo = spawn(fun() -> receive {From, Term} -> From ! {echo, Term} end end),
    ?assert(rewind:transaction(fun() -> Echo ! {self(), graph()}, receive {echo, Term} -> is_graph(Term) end end)).

call_and_reply_carry_a_literal_uncopied_case() ->
    {Server, Graph} = {log_server:start(), graph()},
    Undone = fun() ->
        log_server:put(Server, Graph),
        throw([is_graph(Entry) || Entry <- log_server:read(Server)])
    end,
    ?assertThrow([true], rewind:transaction(Undone)),
    ?assertEqual(0, length(log_server:read(Server))).

hooks_close_over_a_literal_uncopied_case() ->
    {Test, Graph} = {self(), graph()},
    Hook = fun() -> tell(Test, {ran, is_graph(Graph)}) end,
    rewind:transaction(fun() -> rewind:on_commit(Hook) end),
    ?assert(expect(ran)),
    ?assertThrow(undo, rewind:transaction(fun() -> rewind:on_rollback(Hook), throw(undo) end)),
    ?assert(expect(ran)).

label_is_a_literal_uncopied_case() ->
    T = rewind:check(#{label => graph()}),
    ?assert(is_graph(maps:get(label, rewind:info(T)))),
    ok = rewind:commit(T).

%% The emulator copies the reason of a real exit in full, so these ends are undone.
exit_reason_is_a_literal_uncopied_case() ->
    Watch = fun() ->
        {_, Monitor} = spawn_monitor(fun() -> exit(graph()) end),
        receive {'DOWN', Monitor, _, _, Reason} -> throw(is_graph(Reason)) end
    end,
    ?assertThrow(true, rewind:transaction(Watch)).

uninstrumented_call_fails_with_a_literal_uncopied_case() ->
    Server = log_server:start(),
    Crash = fun() ->
        try plain:call(Server, {run, fun(_, _) -> exit(graph()) end}) catch exit:{Why, _} -> throw(is_graph(Why)) end
    end,
    ?assertThrow(true, rewind:transaction(Crash)).

repeated_big_integer_is_not_copied_case() ->
    persistent_term:put(big, 1 bsl (1 bsl 21)),
    {Outsider, Big} = {outsider(), persistent_term:get(big)},
    rewind:transaction(fun() -> Outsider ! [Big, Big], ok end),
    ?assert(lists:all(fun(Copy) -> erts_debug:same(Copy, Big) end, hd(received(Outsider)))).

recording_shows_the_start_of_a_large_message_case() ->
    File = filename:join(os:getenv("TMPDIR", "/tmp"), "rewind_large_term_faults_" ++ os:getpid() ++ ".rewind"),
    Outsider = outsider(),
    rewind:transaction(fun() -> Outsider ! {order, 17, graph()}, ok end, #{record => File}),
    {ok, Recording} = file:read_file(File),
    ok = file:delete(File),
    ?assertNotEqual(nomatch, binary:match(Recording, <<"{order,17,{{{">>)).

store_forgets_a_term_without_its_sender_collecting_garbage_case() ->
    {Test, Outsider, Graph} = {self(), outsider(), graph()},
    Send = fun() ->
        T = rewind:check(),
        Outsider ! Graph,
        tell(Test, sent),
        expect(go),
        rewind:rollback(T),
        expect(stop)
    end,
    Sender = spawn_opt(Send, [{min_heap_size, 100000}]),
    expect(sent),
    ?assertEqual(1, stored()),
    tell(Sender, go),
    until(fun() -> stored() =:= 0 end).

killing_the_store_loses_the_checkpoint_rather_than_its_message_case() ->
    {Outsider, Store} = {outsider(), whereis(rewind_store)},
    T = rewind:check(),
    Outsider ! graph(),
    outside(fun() ->
        exit(Store, kill),
        until(fun() -> not lists:member(whereis(rewind_store), [Store, undefined]) end),
        stored()
    end),
    ?assertError({rewind, {rolled_back, lost}}, rewind:commit(T)),
    ?assertEqual(0, length(received(Outsider))).
