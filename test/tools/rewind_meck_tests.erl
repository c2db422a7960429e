%% A behaviour whose callback module is mocked is still managed.
-module(rewind_meck_tests).

-compile({parse_transform, rewind_transform}).
-compile([export_all, nowarn_export_all]).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_test, [outside/1]).

%% Debian 13 has no meck, so xref is not to see the calls, and the cases run where it is installed.
meck() -> meck.

with_meck_test_() ->
    [rewind_test:cases(?MODULE) || code:which(meck) =/= non_existing].

%% As meck makes one: with the original's attributes, and a function for each that it exports.
a_mock_that_copies_the_attributes_is_instrumented_test() ->
    Text = "
        -export([init/1, handle_call/3, '$rewind_instrumented'/0, '$rewind_callbacks'/0]).
        init(N) -> {ok, N}.
        handle_call({add, More}, _, N) -> {reply, N + More, N + More}.
        '$rewind_instrumented'() -> mocked. '$rewind_callbacks'() -> mocked.
    ",
    Shown = proplists:delete(vsn, proplists:get_value(attributes, mocked_server:module_info())),
    Copy = fun
        ({behaviour, [Behaviour]}, Forms) -> rewind_pt_ast:add_attribute(behaviour, Behaviour, Forms);
        ({Name, Value}, Forms) -> rewind_pt_ast:add_attribute(Name, Value, Forms)
    end,
    Mock = rewind_pt_fixture:load(plain, lists:foldl(Copy, rewind_pt_fixture:forms(Text), Shown), []),
    {ok, Server} = gen_server:start(Mock, 0, []),
    ?assertEqual({5, 1}, outside(fun() -> {undone(Server, 5), add(Server, 1)} end)),
    gen_server:stop(Server).

mocked(Module, Options, Fun) ->
    ok = (meck()):new(Module, Options),
    try Fun() after (meck()):unload(Module) end.

server() ->
    {ok, Server} = gen_server:start(mocked_server, 0, []),
    Server.

add(Server, More) -> gen_server:call(Server, {add, More}, 20000).

%% What a call gave in a transaction that was then rolled back.
undone(Server, More) ->
    Add = fun() -> {error, add(Server, More)} end,
    {error, Seen} = rewind:transaction(Add, #{rollback_on_error => true, irreversible => error}),
    Seen.

a_server_is_rolled_back_whenever_it_was_started_case() ->
    Before = server(),
    During = mocked(mocked_server, [passthrough], fun() ->
        Server = server(),
        ?assertEqual([{5, 1}, {5, 1}], [{undone(S, 5), add(S, 1)} || S <- [Before, Server]]),
        Server
    end),
    ?assertEqual([{6, 2}, {6, 2}], [{undone(S, 5), add(S, 1)} || S <- [Before, During]]).

the_history_has_each_callback_once_and_nothing_else_case() ->
    mocked(mocked_server, [passthrough], fun() ->
        Server = server(),
        ?assertEqual({1, 3, 4}, {add(Server, 1), undone(Server, 2), add(Server, 3)}),
        ?assertMatch(
            [{init, 0}, {handle_call, {add, 1}}, {handle_call, {add, 2}}, {handle_call, {add, 3}}],
            [{Callback, First} || {_, {_, Callback, [First | _]}, _} <- (meck()):history(mocked_server)]
        ),
        ?assert((meck()):validate(mocked_server))
    end).

an_expectation_is_rolled_back_and_a_stable_call_to_it_is_not_lost_case() ->
    mocked(mocked_server, [], fun() ->
        (meck()):expect(mocked_server, init, 1, {ok, []}),
        (meck()):expect(mocked_server, handle_call, fun({add, New}, _, Log) -> {reply, [New | Log], [New | Log]} end),
        (meck()):expect(mocked_server, handle_info, fun(Message, Log) -> {noreply, [Message | Log]} end),
        (meck()):expect(mocked_server, handle_cast, fun({add, Item}, Log) -> {noreply, [Item | Log]} end),
        Server = server(),
        T = rewind:check(),
        ?assertEqual([undone], add(Server, undone)),
        outside(fun() -> gen_server:cast(Server, {add, stable}), sys:get_state(Server) end),
        rewind:rollback(T),
        ?assertEqual([last, stable], add(Server, last))
    end).

a_gen_statem_is_rolled_back_case() ->
    {ok, Before} = gen_statem:start(mocked_statem, 0, []),
    mocked(mocked_statem, [passthrough], fun() ->
        {ok, During} = gen_statem:start(mocked_statem, 0, []),
        ?assertEqual([{5, 1}, {5, 1}], [{undone(S, 5), add(S, 1)} || S <- [Before, During]])
    end).
