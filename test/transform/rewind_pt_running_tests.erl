%% Instrumented code at work, on the real runtime.
-module(rewind_pt_running_tests).

-include_lib("eunit/include/eunit.hrl").
-include("../../erlang_src/rewind_protocol.hrl").

-import(rewind_pt_fixture, [forms/1, load/2, load/3, outcome/1, in_process/1]).

%% `c(X)' is X, by way of a capture.
-define(CAPTURE, " c(X) -> rewind_driver:capture(fun(_) -> X end).").

tail_calls_run_in_constant_space_test_() ->
    Other = load(instrumented, "bounce(M, N) -> M:loop(N)."),
    Run = fun(M, N) -> in_process(fun() -> M:loop(N) end) end,
    [
        {Body, fun() ->
            M = load(instrumented, [
                "loop(0) -> process_info(self(), stack_size); loop(N) -> ", Body, ". other() -> ", atom_to_list(Other),
                ".", ?CAPTURE
            ]),
            ?assertEqual(Run(M, 10), Run(M, 1000))
        end}
     || Body <- [
            "loop(N - 1)",
            "(other()):bounce(?MODULE, N - 1)",
            "(other()):bounce(?MODULE, c(N) - 1)",
            "apply(?MODULE, loop, [c(N) - 1])",
            "self() ! N, receive N -> loop(N - 1) end",
            "receive after 0 -> loop(N - 1) end",
            "c(true) andalso loop(N - 1)",
            "try c(N) of X -> loop(X - 1) catch _ -> no end",
            "try throw(c(N)) catch X -> loop(X - 1) end",
            "maybe 0 ?= c(N rem 2), loop(N - 1) else _ -> loop(N - 1) end",
            "Result = loop(c(N) - 1), Result",
            "_ = loop(c(N) - 1)",
            "case loop(c(N) - 1) of Result -> Result end"
        ]
    ].

top_frames(Fun) ->
    in_process(fun() ->
        try Fun() of
            Value -> error({no_exception, Value})
        catch
            error:Reason:Stack -> {Reason, [{M, F, proplists:get_value(line, Where)} || {M, F, _, Where} <- Stack]}
        end
    end).

a_stack_trace_names_the_function_and_line_test() ->
    M = load(
        instrumented, ["outer(F) ->\n {inner(F)}.\ninner(F) -> X = F(),\n ok = X.\ncaptured() -> c(bad).", ?CAPTURE]
    ),
    ?assertMatch(
        {{badmatch, bad}, [{M, inner, 5}, {M, outer, 3} | _]}, top_frames(fun() -> M:outer(fun() -> bad end) end)
    ),
    {{badmatch, bad}, [{M, Resumed, 5} | _]} = top_frames(fun() -> M:outer(fun M:captured/0) end),
    ?assertMatch("-inner/1-" ++ _, atom_to_list(Resumed)).

a_rewritten_bif_in_tail_position_keeps_its_caller_in_the_trace_test() ->
    M = load(instrumented, "f() ->\n not_registered ! hello."),
    {badarg, Frames} = top_frames(fun M:f/0),
    ?assert(lists:member({M, f, 3}, Frames)).

the_signal_passes_every_handler_and_after_test_() ->
    [
        {Expr, fun() ->
            M = load(instrumented, ["f(F) -> ", Expr, ".", ?CAPTURE]),
            Signal = fun() -> exit(?SIGNAL) end,
            ?assertEqual({{exit, ?SIGNAL}, undefined}, in_process(fun() ->
                {outcome(fun() -> M:f(Signal) end), get(ran)}
            end))
        end}
     || Expr <- [
            "catch F()",
            "try F() catch _:_ -> put(ran, true) end",
            "try F() after put(ran, true) end",
            "try lists:foreach(fun(_) -> F() end, [1]) catch exit:_ -> ok after put(ran, true) end"
        ]
    ].

the_marker_never_shows_as_a_value_test_() ->
    %% OTP 29 takes a match in a comprehension only as this feature.
    Matches = [{features, [compr_assign]} || erlang:system_info(otp_release) >= "29"],
    [
        {Expr, fun() ->
            M = load(
                instrumented, forms(["-record(r, {a = c(1)}). f() -> ", Expr, ".", ?CAPTURE]), [export_all | Options]
            ),
            ?assertEqual({1}, in_process(fun M:f/0))
        end}
     || {Expr, Options} <- [
            {"list_to_tuple(lists:map(fun(X) -> c(X) end, [1]))", []},
            {"list_to_tuple(lists:map(fun(X) -> c(X) end, [1]))", [inline_list_funcs]},
            {"list_to_tuple(apply(lists, map, [fun(X) -> c(X) end, [1]]))", [inline_list_funcs]},
            {"{lists:foldl(fun(X, _) -> c(X) end, 0, [1])}", []},
            {"{g()}. g() -> lists:foldr(fun(X, _) -> c(X) end, 0, [1])", []},
            {"{g(0)}. g(X) -> X + c(1)", [inline]},
            {"{(#r{})#r.a}", []},
            %% A match among the qualifiers makes it a form that is not known.
            {"list_to_tuple([c(X) || X <- [c(1)], _ = c(true)])", Matches},
            {"list_to_tuple([try receive after 0 -> c(X) end catch _ -> no end || X <- [1], _ = c(true)])", Matches}
        ]
    ].

hundreds_of_live_variables_survive_a_capture_test_() ->
    {timeout, 60, fun() ->
        Numbers = [integer_to_list(N) || N <- lists:seq(1, 300)],
        M = load(instrumented, [
            "f() -> ", [["X", N, " = c(", N, "), "] || N <- Numbers], "[", lists:join(",", [["X", N] || N <- Numbers]),
            "].", ?CAPTURE
        ]),
        ?assertEqual(lists:seq(1, 300), in_process(fun M:f/0))
    end}.

%% A counter that the `try' adds to before it fails, and what the counter holds afterwards.
after_failed_try(Attributes, Function) ->
    M = load(instrumented, [
        Attributes,
        " counter(N) -> receive add -> counter(N + 1); {read, From} -> From ! {count, N} end."
        " run(F) -> C = rewind:spawn(fun() -> counter(0) end), ?MODULE:F(C), C ! {read, self()}, receive {count, N} "
        "-> N end."
        " f(C) -> try C ! add, error(failed) catch error:failed -> ok end."
        " g(C) -> try C ! add, error(failed) catch error:failed -> ok after ok end."
        " h(C) -> catch try C ! add, error(failed) after ok end."
    ]),
    in_process(fun() -> M:run(Function) end).

safe_try_undoes_the_body_in_the_functions_named_test_() ->
    [
        {Attributes, ?_assertEqual(Counts, [after_failed_try(Attributes, F) || F <- [f, g, h]])}
     || {Attributes, Counts} <- [
            {" ", [1, 1, 1]},
            {"-rewind(safe_try).", [0, 0, 1]},
            {"-rewind([safe_try]).", [0, 0, 1]},
            {"-rewind({safe_try, [g/1]}).", [1, 0, 1]},
            {"-rewind([{safe_try, [f/1]}]). -rewind({safe_try, g/1}).", [0, 0, 1]}
        ]
    ].

a_safe_try_shows_its_variables_to_the_of_clauses_test() ->
    M = load(instrumented, "-rewind(safe_try). f(N) -> try X = N + 1, X * 2 of 4 -> X catch _ -> no end."),
    ?assertEqual([{value, 2}, {error, {try_clause, 6}}], [
        in_process(fun() -> outcome(fun() -> M:f(N) end) end)
     || N <- [1, 2]
    ]).
