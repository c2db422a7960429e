%% Corners of the language in which instrumented code has to do as plain code does.
-module(rewind_pt_likeness_tests).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_pt_fixture, [forms/1, compile/3, messages/1]).

a_warning_deep_inside_tries_is_given_once_test() ->
    Inner = "case M:g() of <<_:(M + 1)>> when M + 1 > 2 -> a; {_} -> b; {never} -> c end",
    Forms = forms(
        ["-export([f/1]). f(M) -> ", lists:duplicate(7, "try "), Inner, lists:duplicate(7, " after M:g() end"), "."]
    ),
    ?assertMatch({ok, [], [_]}, messages(compile(plain, Forms, []))),
    ?assertEqual(messages(compile(plain, Forms, [])), messages(compile(instrumented, Forms, []))).

%% `c(X)' is X, by way of a call that may unwind.
outcomes(Expr) ->
    [
        begin
            M = rewind_pt_fixture:load(How, ["f(One) -> ", Expr, ". c(X) -> ?MODULE:id(X). id(X) -> X."]),
            rewind_pt_fixture:in_process(fun() ->
                process_flag(max_heap_size, 1000000),
                rewind_pt_fixture:outcome(fun() -> M:f(1) end)
            end)
        end
     || How <- [plain, instrumented]
    ].

operands_bind_side_by_side_test_() ->
    [
        {Expr, ?_assertEqual([Outcome, Outcome], outcomes(Expr))}
     || {Expr, Outcome} <- [
            {"{N = One, N = One, (fun() -> N = inner end)()}", {value, {1, 1, inner}}},
            {"{N = One, begin N = One, N end, [N = inner || _ <- [a]]}", {value, {1, 1, [inner]}}},
            {"{N = One, case One of N -> N end, (fun() -> N = inner end)()}", {value, {1, 1, inner}}},
            {"{N = One, begin N = One, (fun() -> N end)() end}", {value, {1, 1}}},
            {"{N = One, begin case One of 1 -> N = 1; _ -> N = 2 end, (fun() -> N end)() end}", {value, {1, 1}}},
            {"{N = One, N = c(2), c(3)}", {error, {badmatch, 2}}}
        ]
    ].

a_match_on_a_bound_variable_is_tested_wherever_its_value_is_saved_test_() ->
    [
        {Expr, ?_assertEqual([{error, {badmatch, 2}}, {error, {badmatch, 2}}], outcomes(Expr))}
     || Expr <- [
            "{One = c(2), c(3)}",
            "X = begin c(0), One = c(2) end, {X}",
            "[c(X) || X <- [1]] ++ (One = c(2))",
            "receive after One = c(2) -> ok end",
            "{case One = c(2) of X -> X end, c(3)}"
        ]
    ].

no_atom_is_a_size_test_() ->
    [
        {Expr, fun() -> [Plain, Instrumented] = outcomes(Expr), ?assertEqual(Plain, Instrumented) end}
     || Size <- ["all", "undefined", "(c(all))"],
        Template <- [
            "case <<One>> of <<X:Size/binary>> -> X; _ -> no_match end",
            "<<X:Size/binary>> = <<One>>, X",
            "[X || <<X:Size/binary>> <= <<One, 2>>]",
            "[c(X) || <<X:Size/binary>> <= <<One, 2>>]",
            "[c(X) || <<1, X:Size/binary>> <= <<One, 2>>]",
            "self() ! <<One>>, receive <<X:Size/binary>> -> X after 0 -> no_match end"
        ],
        Expr <- [sized(Template, Size)]
    ].

sized(Template, [$( | _] = Call) -> "Size = " ++ Call ++ ", " ++ Template;
sized(Template, Atom) -> lists:flatten(string:replace(Template, "Size", Atom)).

documentation_is_that_of_the_source_test_() ->
    Text =
        "-moduledoc \"Sums.\". -export([add/2, same/2, skip/2, pair/1, init/1, handle_call/3, handle_cast/2]). "
        "-doc \"Adds.\". add(Left, Right) when Left > 0 -> Left:g(), fun(Right) -> Right end, Left + Right. "
        "same(X, X) -> ok. skip(_Unused, Unused) -> ok. pair({A, B}) -> A ! B. "
        "-doc \"Starts.\". init(Options) -> {ok, Options}. "
        "handle_call(a, _From, State) -> State; handle_call(_, _From, State) -> State. handle_cast(_, State) -> State.",
    [
        fun() ->
            Forms = forms(Text),
            [Plain, Instrumented] = [compile(How, Forms, Options) || How <- [plain, instrumented]],
            ?assertMatch([{{function, add, 2}, _, [<<"add(Left, Right)">>], _, _} | _], shown(Plain)),
            ?assertEqual({shown(Plain), messages(Plain)}, {shown(Instrumented), messages(Instrumented)})
        end
     || list_to_integer(erlang:system_info(otp_release)) >= 27, Options <- [[], [export_all, warn_missing_doc]]
    ].

shown({ok, _, Beam, _}) ->
    {ok, {_, [{_, Chunk}]}} = beam_lib:chunks(Beam, ["Docs"]),
    {docs_v1, _, _, _, _, _, Docs} = binary_to_term(Chunk),
    lists:sort([Doc || {_, _, _, Text, _} = Doc <- Docs, Text =/= hidden]).
