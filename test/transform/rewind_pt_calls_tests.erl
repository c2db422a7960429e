%% Rewritten calls and behaviour callbacks: what the runtime is asked, and when.
-module(rewind_pt_calls_tests).

-include_lib("eunit/include/eunit.hrl").
-include("../../erlang_src/rewind_protocol.hrl").

-import(rewind_pt_fixture, [in_process/1]).

sends(Text) ->
    {_, Runtime, _, _} = rewind_rewrites:lookup(erlang, send, 2),
    rewind_pt_fixture:load_with_spy([Runtime], ["-export([f/0]). " | Text]).

every_spelling_of_a_call_is_rewritten_with_its_site_test_() ->
    {_, _, Send, spread} = rewind_rewrites:lookup(erlang, send, 2),
    [
        {Text, fun() ->
            M = sends(Text),
            ?assertEqual({runtime, Send, [{M, f, 0, 3}, to, hello]}, with(?STATE, speculative, fun M:f/0))
        end}
     || Text <- [
            "f() ->\n to ! hello.",
            "f() ->\n erlang:send(to, hello).",
            "f() ->\n erlang:'!'(to, hello).",
            "-import(erlang, [send/2]). f() ->\n send(to, hello).",
            "f() ->\n apply(erlang, send, [to, hello]).",
            "f() ->\n hd(lists:zipwith(fun erlang:send/2, [to], [hello])).",
            "-record(r, {a = to ! hello}). f() ->\n (#r{})#r.a."
        ]
    ].

an_auto_imported_bif_is_rewritten_test_() ->
    {_, Runtime, Spawn, packed} = rewind_rewrites:lookup(erlang, spawn, 1),
    [
        {Expr, fun() ->
            M = rewind_pt_fixture:load_with_spy([Runtime], ["-export([f/0]). f() -> ", Expr, "."]),
            ?assertEqual({runtime, Spawn, [{M, f, 0, 2}, {erlang, spawn, [a]}]}, M:f())
        end}
     || Expr <- ["spawn(a)", "hd(lists:map(fun spawn/1, [a]))"]
    ].

a_local_function_of_the_same_name_is_not_rewritten_test() ->
    M = sends(
        "-compile({no_auto_import, [spawn/1]}). f() -> {send(a, b), spawn(c), (fun spawn/1)(d)}. send(A, _) -> A. "
        "spawn(X) -> X."
    ),
    ?assertEqual({a, c, d}, M:f()).

server(Runtime, Text) ->
    rewind_pt_fixture:load_with_spy([Runtime, rewind_behaviour], Text).

with(Key, Value, Fun) ->
    in_process(fun() ->
        put(Key, Value),
        Fun()
    end).

-define(SERVER, "-export([init/1, handle_call/3]). init(a) -> own. handle_call(a, _, S) when S > 0 -> own.").

a_server_is_recognised_however_it_is_declared_test_() ->
    [
        {Declaration, fun() ->
            M = server(rewind_gen_server, [Declaration, ?SERVER]),
            ?assertEqual({runtime, init, [M, b]}, with(starting, M, fun() -> M:init(b) end)),
            ?assertEqual({runtime, handle_call, [M, b, c, d]}, with(?GAP, M, fun() -> M:handle_call(b, c, d) end))
        end}
     || Declaration <- ["-behaviour(gen_server). ", "-behavior(gen_server). ", "-behaviour('Elixir.GenServer'). ", " "]
    ].

another_behaviour_is_left_alone_test() ->
    M = server(rewind_gen_server, ["-behaviour(gen_event). ", ?SERVER]),
    ?assertEqual(own, with(?GAP, M, fun() -> M:handle_call(a, b, 1) end)),
    ?assertNot(erlang:function_exported(M, terminate, 2)).

a_callback_called_by_hand_runs_its_own_clauses_test() ->
    M = server(rewind_gen_server, ?SERVER),
    ?assertEqual({own, own}, with(?GAP, other, fun() -> {M:init(a), M:handle_call(a, b, 1)} end)),
    ?assertMatch(
        {'EXIT', {function_clause, [{M, handle_call, [a, b, 0], [_, {line, 2} | _]} | _]}}, catch M:handle_call(a, b, 0)
    ).

missing_server_callbacks_are_added_test() ->
    M = server(rewind_gen_server, ?SERVER),
    ?assertEqual({runtime, default_handle_info, [M, a, b]}, M:handle_info(a, b)),
    ?assertEqual(ok, M:terminate(a, b)),
    ?assertEqual(
        {{runtime, handle_info, [M, a, b]}, {runtime, terminate, [M, a, b]}},
        with(?GAP, M, fun() -> {M:handle_info(a, b), M:terminate(a, b)} end)
    ).

exported_functions_of_arity_three_are_state_functions_test() ->
    M = server(
        rewind_gen_statem,
        "-export([callback_mode/0, idle/3, handle_event/4, f/0]). callback_mode() -> state_functions. "
        "idle(_, _, _) -> own. handle_event(_, _, _, _) -> own. f() -> local(a, b, c). local(_, _, _) -> own."
    ),
    ?assertEqual(
        [
            {runtime, state_function, [M, idle, a, b, c]},
            {runtime, handle_event, [M, a, b, c, d]},
            {runtime, terminate, [M, a, b, c]},
            own
        ],
        with(?GAP, M, fun() -> [M:idle(a, b, c), M:handle_event(a, b, c, d), M:terminate(a, b, c), M:f()] end)
    ),
    ?assertEqual({own, ok}, {M:idle(a, b, c), M:terminate(a, b, c)}).
