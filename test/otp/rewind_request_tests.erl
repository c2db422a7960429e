-module(rewind_request_tests).

-import(log_server, [read/1, run/2]).

-include("../support/rewind_test.hrl").

fails(Fun) -> ?assertThrow(undo, rewind:transaction(fun() -> Fun(), throw(undo) end)).

defer() -> {run, fun(From, Log) -> {noreply, Log ++ [From]} end}.

answer(Server, Reply) -> run(Server, fun(_, [From | Log]) -> {reply, gen_server:reply(From, Reply), Log} end).

soon() -> {abs, erlang:monotonic_time(millisecond) + 60000}.

any() -> receive Message -> Message end.

%% Each way to make one request and get its response.
each_way() ->
    Server = [fun(To, Request) -> Get(gen_server:send_request(To, Request)) end || Get <- single()],
    Collected = [
        fun(To, Request) ->
            {Response, label, Left} = Get(gen_server:send_request(To, Request, label, gen_server:reqids_new())),
            0 = gen_server:reqids_size(Left),
            Response
        end
     || Get <- collected()
    ],
    Server ++ Collected ++ [
        fun(To, Request) -> gen_statem:wait_response(gen_statem:send_request(To, Request)) end,
        fun(To, Request) -> gen_statem:receive_response(gen_statem:send_request(To, Request)) end
    ].

single() ->
    [
        fun(Id) -> gen_server:wait_response(Id, infinity) end,
        fun(Id) -> gen_server:receive_response(Id, 60000) end,
        fun(Id) -> gen_server:check_response(any(), Id) end
    ].

collected() ->
    [
        fun(Ids) -> gen_server:wait_response(Ids, infinity, true) end,
        fun(Ids) -> gen_server:receive_response(Ids, soon(), true) end,
        fun(Ids) -> gen_server:check_response(any(), Ids, true) end
    ].

requests_are_undone_or_kept_case() ->
    [
        begin
            Server = log_server:start(),
            ?assertEqual({reply, ok}, Ask(Server, {put, idle})),
            fails(fun() -> ?assertEqual({reply, ok}, Ask(Server, {put, undone})) end),
            ?assertEqual({reply, ok}, rewind:transaction(fun() -> Ask(Server, {put, kept}) end)),
            ?assertEqual([idle, kept], read(Server)),
            ?assertEqual([{monitors, []}, {messages, []}], process_info(self(), [monitors, messages]))
        end
     || Ask <- each_way()
    ].

reply_is_withdrawn_and_another_follows_case() ->
    Test = self(),
    [
        begin
            Server = log_server:start(),
            Client = start(fun() -> Response = Ask(Server, defer()), tell(Test, {saw, Response}), Response end),
            until(fun() -> sys:get_state(Server) =/= [] end),
            fails(fun() -> answer(Server, first), ?assertEqual({reply, first}, expect(saw)) end),
            rewind:transaction(fun() -> answer(Server, second), ?assertEqual({reply, second}, expect(saw)) end),
            ?assertEqual({reply, second}, await(Client))
        end
     || Ask <- each_way()
    ].

failures_are_the_usual_ones_case() ->
    Server = log_server:start(),
    [
        begin
            fails(fun() ->
                ?assertEqual({error, {boom, Server}}, Ask(Server, {run, fun(_, _) -> exit(boom) end})),
                ?assertEqual({error, {noproc, Server}}, Ask(Server, read)),
                ?assertEqual({error, {noproc, nobody}}, Ask(nobody, read))
            end),
            ?assertEqual({[], []}, {read(Server), rewind_test:mailbox()})
        end
     || Ask <- each_way()
    ].

bad_arguments_and_empty_collections_give_the_usual_results_case() ->
    {Server, None} = {log_server:start(), gen_server:reqids_new()},
    Check = fun() ->
        ?assertError(_, gen_server:send_request(Server, {put, x}, label, no_collection)),
        ?assertError(badarg, gen_server:wait_response(make_ref(), -1)),
        ?assertError(_, gen_server:receive_response(None, 0, not_boolean)),
        ?assertError(badarg, gen_server:check_response(message, no_id)),
        ?assertEqual(no_request, gen_server:wait_response(None, infinity, true)),
        ?assertEqual(no_request, gen_server:check_response(message, None, true)),
        ?assertEqual(no_reply, gen_server:check_response(message, make_ref()))
    end,
    Check(),
    rewind:transaction(Check),
    ?assertEqual([], read(Server)).

abandoned_request_loses_its_reply_unless_that_is_undone_case() ->
    Server = log_server:start(),
    Id = gen_server:send_request(Server, defer()),
    fails(fun() -> ?assertEqual(timeout, gen_server:receive_response(Id, 0)) end),
    ?assertEqual(timeout, gen_server:wait_response(Id, 0)),
    answer(Server, wanted),
    ?assertEqual({reply, wanted}, gen_server:receive_response(Id, 0)),
    Ids = gen_server:send_request(Server, defer(), label, gen_server:reqids_new()),
    rewind:transaction(fun() ->
        ?assertEqual(timeout, gen_server:receive_response(Ids, 0, true)),
        outside(fun() -> answer(Server, late) end)
    end),
    ?assertEqual([], rewind_test:mailbox()).

request_to_an_outsider_is_reported_and_its_undone_reply_dropped_case() ->
    Server = plain:server(),
    Checkpoint = rewind:check(),
    gen_server:cast(Server, held),
    gen_server:send_request(Server, request),
    ?assertMatch(#{irreversible := [#{action := {send_request, Server}}]}, rewind:info(Checkpoint)),
    ?assertEqual([held, request], sys:get_state(Server)),
    rewind:rollback(Checkpoint),
    ?assertEqual([], rewind_test:mailbox()).

server_gets_a_speculative_response_as_a_message_case() ->
    {Front, Back} = {log_server:start(), log_server:start()},
    fails(fun() ->
        Id = run(Front, fun(_, Log) -> {reply, gen_server:send_request(Back, {put, x}), Log} end),
        [{info, Message}] = until(fun() -> case sys:get_state(Front) of [] -> false; Log -> Log end end),
        ?assertEqual({reply, ok}, run(Front, fun(_, Log) -> {reply, gen_server:check_response(Message, Id), Log} end))
    end),
    ?assertEqual({[], []}, {read(Front), read(Back)}).

abcast_and_multi_call_are_undone_on_this_node_case() ->
    {ok, _} = log_server:start_link({local, log}),
    Work = fun() ->
        abcast = gen_server:abcast(log, {add, one}),
        abcast = gen_server:abcast([node()], nobody, {add, two}),
        ?assertEqual({[{node(), ok}], []}, gen_server:multi_call(log, {put, three})),
        ?assertEqual({[], [node()]}, gen_server:multi_call([node()], nobody, read)),
        ?assertEqual({[], [node()]}, gen_server:multi_call([node()], log, {run, fun(_, Log) -> {noreply, Log} end}, 1))
    end,
    fails(Work),
    ?assertEqual([], read(log)),
    rewind:transaction(Work),
    Work(),
    ?assertEqual([one, three, one, three], read(log)),
    Elsewhere = fun() -> gen_server:multi_call(['other@localhost'], log, read) end,
    ?assertError({rewind, {irreversible, _}}, rewind:transaction(Elsewhere, #{irreversible => error})).

proc_lib_stop_and_sys_terminate_are_undone_case() ->
    [
        begin
            Server = log_server:start(),
            fails(fun() -> ?assertEqual(ok, Stop(Server)), ?assertExit({noproc, _}, read(Server)) end),
            ?assertEqual([], read(Server)),
            rewind:transaction(fun() -> Stop(Server) end),
            dead(Server)
        end
     || Stop <- [
            fun(Server) -> proc_lib:stop(Server) end,
            fun(Server) -> proc_lib:stop(Server, shutdown, 60000) end,
            fun(Server) -> sys:terminate(Server, normal) end
        ]
    ],
    Server = log_server:start(),
    fails(fun() ->
        proc_lib:stop(Server),
        ?assertExit(noproc, proc_lib:stop(Server)),
        ?assertExit({noproc, {sys, terminate, [Server, normal]}}, sys:terminate(Server, normal))
    end).
