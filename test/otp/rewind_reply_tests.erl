%% Replies that a server writes by hand, instead of calling `gen_server:reply/2'.
-module(rewind_reply_tests).

-include("../support/rewind_test.hrl").

to_alias({_, [alias | Alias] = Tag}, Reply) -> Alias ! {Tag, Reply};
to_alias(From, Reply) -> to_pid(From, Reply).

to_pid({Pid, Tag}, Reply) -> Pid ! {Tag, Reply}.

to_either() -> [fun to_alias/2, fun to_pid/2].

%% The ways in which a server gets its reply sent.
routes(Send) ->
    Worker = spawn(fun Loop() -> receive {answer, {From, Reply}} -> Send(From, Reply), Loop() end end),
    Runner = spawn(fun Loop() -> receive #{job := Job} -> Job(), Loop() end end),
    lists:foreach(fun rewind_test:blocked/1, [Worker, Runner]),
    [
        Send,
        fun(From, Reply) -> Worker ! {answer, {From, Reply}} end,
        fun(From, Reply) -> Runner ! #{job => fun() -> Send(From, Reply) end} end
    ].

request(Route, Item) -> {run, fun(From, Log) -> Route(From, Item), {noreply, Log ++ [Item]} end}.

undone_and_kept(Call, Route) ->
    Server = log_server:start(),
    ?assertThrow(undone, rewind:transaction(fun() -> throw(Call(Server, request(Route, undone))) end)),
    ?assertEqual(kept, rewind:transaction(fun() -> Call(Server, request(Route, kept)) end)),
    ?assertEqual([kept], log_server:read(Server)),
    ?assertEqual([{monitors, []}, {messages, []}], process_info(self(), [monitors, messages])).

reaches_a_transaction_case() ->
    Calls = [
        fun(Server, Request) -> gen_server:call(Server, Request) end,
        fun(Server, Request) -> gen_server:call(Server, Request, infinity) end,
        fun(Server, Request) ->
            element(2, gen_server:receive_response(gen_server:send_request(Server, Request), 5000))
        end
    ],
    [undone_and_kept(Call, Route) || Call <- Calls, Send <- to_either(), Route <- routes(Send)].

reaches_a_transaction_through_uninstrumented_client_code_case() ->
    Calls = [
        fun plain:call/2,
        fun(Server, Request) -> plain:eval("gen_server:call(S, R, infinity).", [{'R', Request}, {'S', Server}]) end
    ],
    [undone_and_kept(Call, Route) || Call <- Calls, Send <- to_either(), Route <- routes(Send)].

reaches_a_transaction_from_a_child_of_the_server_case() ->
    undone_and_kept(fun gen_server:call/2, fun(From, Reply) -> spawn(fun() -> to_alias(From, Reply) end) end).

reaches_an_idle_caller_and_is_withdrawn_case() ->
    {Test, Server} = {self(), log_server:start()},
    Client = start(fun() ->
        Reply = log_server:run(Server, fun(From, _) -> {noreply, From} end),
        tell(Test, {saw, Reply}),
        Reply
    end),
    until(fun() -> sys:get_state(Server) =/= [] end),
    until(fun() -> process_info(Client, current_function) =:= {current_function, {rewind_call, parked, 2}} end),
    Answer = fun(Reply) ->
        log_server:run(Server, fun(_, From) -> {reply, to_alias(From, Reply), From} end),
        expect(saw)
    end,
    ?assertThrow(first, rewind:transaction(fun() -> throw(Answer(first)) end)),
    ?assertEqual(second, rewind:transaction(fun() -> Answer(second) end)),
    ?assertEqual(second, await(Client)).

second_reply_to_the_alias_is_dropped_case() ->
    undone_and_kept(fun gen_server:call/2, fun(From, Reply) -> to_alias(From, Reply), to_alias(From, again) end).

%% The peer cannot take it before it is stable, which is a cycle.
question_with_the_shape_of_a_reply_is_still_waited_on_case() ->
    {Test, Ref} = {self(), make_ref()},
    Answer = fun(_) -> receive {Ref, {question, From}} -> From ! answer end end,
    Peer = spawn(fun() -> Test ! {job, {self(), Ref}}, lists:foreach(Answer, [once]) end),
    Ask = fun() -> receive {job, {Peer, Ref}} -> Peer ! {Ref, {question, self()}} end, receive answer -> ok end end,
    ?assertError({rewind, {rolled_back, deadlock}}, rewind:transaction(Ask)).
