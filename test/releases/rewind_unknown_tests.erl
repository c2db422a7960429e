%% What Rewind does not know is reported or refused, on any release.
-module(rewind_unknown_tests).

-import(effects_test, [actions/1, undone/1]).

-include("../support/rewind_test.hrl").

refused(Fun) ->
    try rewind:transaction(Fun, #{irreversible => error}) catch error:{rewind, {irreversible, Action}} -> Action end.

function_of_a_later_release_is_reported_case() ->
    Text = "bif() -> erlang:teleport(a). server() -> gen_server:call(a, b, c, d). other() -> lists:teleport(a).",
    M = rewind_pt_fixture:load(instrumented, Text),
    ?assertEqual([{erlang, teleport, 1}, {gen_server, call, 4}], [refused(fun M:bif/0), refused(fun M:server/0)]),
    ?assertError(undef, refused(fun M:other/0)),
    ?assertError(undef, M:bif()).

option_of_a_later_release_is_reported_case() ->
    [
        begin
            ?assertEqual(Action, refused(Fun)),
            ?assertError(badarg, rewind:transaction(Fun))
        end
     || Options <- [[urgent]],
        {Action, Fun} <- [
            {{erlang, send, 3}, fun() -> erlang:send(self(), a, Options) end},
            {{erlang, alias, 1}, fun() -> alias(Options) end},
            {{erlang, demonitor, 2}, fun() -> demonitor(make_ref(), Options) end},
            {{erlang, cancel_timer, 2}, fun() -> erlang:cancel_timer(make_ref(), Options) end}
        ]
    ].

syntax_of_a_later_release_is_an_error_case() ->
    Swap = fun
        Swap({atom, Anno, here}) -> {pipe, Anno, {nil, Anno}};
        Swap(Node) -> rewind_pt_ast:descend(Swap, Node)
    end,
    Text = "-record(r, {a = here :: 1..2}).\nf(<<X:1/unit:8>>) -> fun() -> [{X, fun f/1, here}] end.",
    [{"fixture.erl", [{{2, _}, Module, Reason}]}, {"fixture.erl", [{{3, _}, Module, Reason}]}] =
        rewind_pt_syntax:unknown(Swap(rewind_pt_fixture:forms(Text))),
    ?assertMatch("Rewind does not know this syntax (pipe)" ++ _, lists:flatten(Module:format_error(Reason))).

reply_through_gen_is_withdrawn_case() ->
    {Outsider, Tag} = {outsider(), make_ref()},
    undone(fun() -> gen:reply({Outsider, Tag}, undone) end),
    gen:reply({Outsider, Tag}, stands),
    ?assertEqual([{Tag, stands}], received(Outsider)).

call_through_gen_is_undone_or_reported_case() ->
    {Managed, Outsider} = {log_server:start(), plain:server()},
    T = rewind:check(),
    {ok, ok} = gen:call(Managed, '$gen_call', {put, a}),
    {ok, [a]} = gen:call(Outsider, '$gen_call', a),
    ?assertEqual([{gen, call, 3}], actions(T)),
    rewind:rollback(T),
    ?assertEqual([], log_server:read(Managed)).

stop_through_gen_is_undone_case() ->
    Server = log_server:start(),
    ok = undone(fun() -> gen:stop(Server) end),
    ?assertEqual([], log_server:read(Server)).

changes_to_the_node_are_reported_case() ->
    Other = outsider(),
    ?assertEqual({erlang, suspend_process, 1}, refused(fun() -> erlang:suspend_process(Other) end)),
    ?assertEqual({erlang, monitor_node, 2}, refused(fun() -> monitor_node(node(), true) end)).
