%% What the compiler, and the tools around it, make of an instrumented module.
-module(rewind_pt_compile_tests).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_pt_fixture, [forms/1, compile/3, load/3, messages/1, instrumented/1]).

-define(STRICT, [
    warn_export_vars, warn_shadow_vars, warn_unused_vars, warn_unused_import, warn_unused_record,
    warn_unused_function, warn_deprecated_function, warn_format, warn_missing_spec_all, warn_obsolete_guard
]).

same_messages(Text, Options) ->
    Forms = forms(Text),
    Expected = messages(compile(plain, Forms, Options)),
    ?assertEqual(Expected, messages(compile(instrumented, Forms, Options))),
    Expected.

each_warning_is_given_once_test_() ->
    [
        {Text, fun() ->
            Source = ["-export([f/1]). -spec f(_) -> _. ", Text],
            ?assertMatch({ok, [], [_ | _]}, same_messages(Source, ?STRICT)),
            ?assertMatch({error, [], [_ | _]}, same_messages(Source, [warnings_as_errors | ?STRICT]))
        end}
     || Text <- [
            "f(M) -> M:g(), Unused = M:g(), M:g().",
            "f(M) -> M:g(), fun(M) -> M:g(), ok end.",
            "f(M) -> case M:g() of 1 -> X = 1; _ -> X = 2 end, M:g(), X.",
            "f(M) -> M:g(), io:format(\"~p\"), io_lib:format(\"~p\", []), M:g().",
            "f(M) -> M:g(), erlang:now(), erlang:get_stacktrace(), M:g().",
            "f(M) -> M:g(), receive _ -> a; never -> b end.",
            "f(M) -> M:g(), {M, built}, 1 / 0, M:g(), #{a => 1, a => 2}.",
            "f(M) -> M:g(), receive _X -> a end, _X = M:g().",
            "f(M) -> M:g(), if integer(M) -> a end.",
            "-import(lists, [map/2, sort/1]). f(M) -> sort(M:g()).",
            "-record(unused, {a}). -record(used, {a}). f(M) -> #used{a = M:g()}.",
            "f(M) -> M. unused(M) -> M:g(), also_unused(). also_unused() -> [self() ! X || X <- (f(a)):g()].",
            "f(M) -> M:g(), binary_part(M, 1), ok. binary_part(A, _) -> A.",
            "-behaviour(gen_server). f(M) -> M.",
            "f(M) -> M:g(), Unused = (catch M:g()), {X = M:g(), ok}, M:g(), X.",
            "-compile(warn_export_vars). f(M) -> {case M:g() of 1 -> X = 1; _ -> X = 2 end, M:g()}, X.",
            "f(M) -> case M of 1 -> X = 1; _ -> X = 2 end, X = M:g().",
            "f(M) -> Y = case M of 1 -> X = 1; _ -> X = 2 end, {X, Y} = M:g().",
            "-warning(mine). f(M) -> M."
        ]
    ].

a_clean_module_stays_clean_test() ->
    Text =
        "-export([f/1, init/1, handle_call/3]). -import(lists, [sort/1]). -record(r, {a, b = sort([]) :: list()}). "
        "-spec f(_) -> _. "
        "-spec init(_) -> _. init(_) -> ok. -spec handle_call(_, _, _) -> _. handle_call(_, _, _) -> ok. "
        "f(M) -> R = make_ref(), receive {R, X} -> sort([#r{a = catch M:g(Y)} || Y <- X]) after M:g() -> ok end.",
    ?assertEqual({ok, [], []}, same_messages(Text, [warnings_as_errors, nowarn_deprecated_catch | ?STRICT])).

a_module_with_errors_gets_the_compilers_own_test_() ->
    [
        {Text, ?_assertMatch({error, [_ | _], _}, same_messages(["-export([f/1]). ", Text], []))}
     || Text <- [
            "f(M) -> M:g(), Unbound.", "f(M) -> M:g(), missing().", "f(M) -> #none{a = M}.", "f(M) -> M:g( .",
            "g() -> ok."
        ]
    ].

a_bad_attribute_is_an_error_at_its_line_test_() ->
    [
        {Attribute, fun() ->
            {error, [{"fixture.erl", {{3, _}, rewind_transform, Reason}}], _} =
                messages(compile(instrumented, forms(["-export([f/0]).\n", Attribute, "\nf() -> ok."]), [])),
            ?assertNotEqual(nomatch, string:find(rewind_transform:format_error(Reason), Explanation))
        end}
     || {Attribute, Explanation} <- [
            {"-rewind(safe).", "bad -rewind option safe: expected safe_try"},
            {"-rewind(\"safe_try\").", "bad -rewind option \"safe_try\""},
            {"-rewind([safe_try | f]).", "bad -rewind option"},
            {"-rewind({safe_try, all}).", "bad -rewind option {safe_try,all}"},
            {"-rewind({safe_try, [f]}).", "expected Name/Arity"},
            {"-rewind({safe_try, [f/0, f/1]}).", "function f/1 in -rewind({safe_try, ...}) is undefined"}
        ]
    ].

a_second_application_changes_nothing_test() ->
    Once = instrumented(forms("-export([f/1]). f(M) -> M ! M:g(), receive X -> X end.")),
    ?assertEqual(Once, instrumented(Once)).

other_transforms_work_in_either_order_test_() ->
    Text =
        "-include_lib(\"stdlib/include/ms_transform.hrl\"). -include_lib(\"stdlib/include/qlc.hrl\"). "
        "-include_lib(\"eunit/include/eunit.hrl\"). -record(r, {a}). id(X) -> X. "
        "queries_test() -> N = (fun id/1)(1), "
        "  {ets:fun2ms(fun(#r{a = A}) when A > N -> object() end), dbg:fun2ms(fun(_) -> return_trace() end), "
        "   qlc:e(qlc:q([(fun id/1)(X) + N || X <- [1, 2], X > N]))}.",
    Expected = {[{{r, '$1'}, [{'>', '$1', {const, 1}}], ['$_']}], [{'_', [], [{return_trace}]}], [3]},
    Line = "-compile({parse_transform, rewind_transform}). ",
    [
        ?_test(begin
            Forms = forms(string:replace(Text, "-record", [Line, "-record"], leading)),
            ?assertEqual(Expected, (load(How, Forms, [warnings_as_errors])):queries_test())
        end)
        %% The attribute comes after the headers' transforms; the option would come before them.
     || How <- [plain, instrumented]
    ].

a_warning_is_given_once_when_qlc_runs_afterwards_test() ->
    Forms = forms(
        "-export([f/1]). -include_lib(\"stdlib/include/qlc.hrl\"). f(M) -> M:g(), receive _ -> a; never -> b end."
    ),
    Texts = fun(How) ->
        {ok, [], Warnings} = messages(compile(How, Forms, [])),
        [{Where, lists:flatten(Module:format_error(Reason))} || {_, {Where, Module, Reason}} <- Warnings]
    end,
    ?assertMatch([_], Texts(plain)),
    ?assertEqual(Texts(plain), Texts(instrumented)).

code_size(Text) ->
    erlang:external_size(instrumented(forms(["-export([f/1]). ", Text]))).

code_grows_about_linearly_test_() ->
    Numbers = fun(N) -> [integer_to_list(I) || I <- lists:seq(1, N)] end,
    Nested = fun(Before, After) ->
        fun(N) -> ["f(M) -> ", lists:duplicate(N, Before), "M:g()", lists:duplicate(N, After), "."] end
    end,
    Shapes = [
        {"live variables", fun(N) ->
            ["f(M) -> ", [["X", I, " = M:g(), "] || I <- Numbers(N)], "{", [["X", I, ", "] || I <- Numbers(N)], "M}."]
        end},
        {"elements", Nested("[M:g() | ", "]")},
        {"case", Nested("1 + case M:g() of a -> b; _ -> ", " end")},
        {"fun", Nested("1 + M:g(M:g(), fun() -> ", " end)")},
        {"handler", Nested("1 + try M:g() catch _ -> ", " end")},
        {"after", Nested("try ", " after M:g() end")},
        {"else", Nested("maybe a ?= M:g(), b ?= M:g() else _ -> ", " end")},
        {"receive", Nested("1 + receive {M} -> a after 1 -> ", " end")},
        {"comprehension", Nested("[", " || _ <- M:g(), M:g()]")}
    ],
    [{Name, {timeout, 60, ?_assert(code_size(Shape(160)) < 5.5 * code_size(Shape(40)))}} || {Name, Shape} <- Shapes].

with_beam(Text, Options, Fun) ->
    {ok, Module, Beam, _} = compile(instrumented, forms(Text), Options),
    File = filename:join(os:getenv("TMPDIR", "/tmp"), lists:concat([Module, ".beam"])),
    ok = file:write_file(File, Beam),
    try
        Fun(Module, File)
    after
        ok = file:delete(File)
    end.

-define(ECHO, "-export([f/1]).\nf(X) ->\n self() ! X,\n receive a ->\n one;\n b ->\n two end.").

debug_info_is_the_source_test() ->
    with_beam(?ECHO, [debug_info], fun(Module, File) ->
        {ok, {_, [{debug_info, {debug_info_v1, Backend, Data}}]}} = beam_lib:chunks(File, [debug_info]),
        {ok, Core} = Backend:debug_info(core_v1, Module, Data, []),
        Functions = [cerl:var_name(Name) || {Name, _} <- cerl:module_defs(Core)],
        ?assertEqual([{f, 1}, {module_info, 0}, {module_info, 1}], Functions),
        ?assertEqual([{deprecated, []}, {undefined, []}, {unused, []}], lists:sort(xref:m(File)))
    end).

no_debug_info_unless_asked_for_test() ->
    with_beam(?ECHO, [], fun(Module, File) ->
        ?assertEqual({ok, {Module, [{abstract_code, no_abstract_code}]}}, beam_lib:chunks(File, [abstract_code]))
    end).

cover_counts_the_sources_lines_and_instruments_again_test() ->
    with_beam(?ECHO, [debug_info], fun(Module, File) ->
        ?assertEqual({ok, Module}, cover:compile_beam(File)),
        ?assert(Module:'$rewind_instrumented'()),
        ?assertEqual(two, rewind_pt_fixture:in_process(fun() -> Module:f(b) end)),
        {ok, Calls} = cover:analyse(Module, calls, line),
        ?assertEqual([{4, 1}, {5, 1}, {6, 0}, {8, 1}], lists:sort([{Line, Count} || {{_, Line}, Count} <- Calls]))
    end).

a_receive_on_a_fresh_reference_keeps_the_mailbox_skip_test_() ->
    [
        {Receive, fun() ->
            Forms = forms(["-export([f/1]). f(P) -> R = ", Make, ", P ! R, ", Receive, "."]),
            {ok, [], Notes} = messages(compile(instrumented, Forms, [recv_opt_info])),
            ?assertMatch([_ | _], [Note || {_, {_, beam_ssa_recv, {used_receive_marker, _} = Note}} <- Notes])
        end}
     || Make <- ["make_ref()", "monitor(process, P)"],
        Receive <- [
            "receive {R, X} -> X; {'DOWN', R, _, _, _} -> down after 5 -> late end",
            "receive {P, R, X} -> X end",
            "receive {Tag, X} when Tag =:= R -> X end"
        ]
    ].
