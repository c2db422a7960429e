%% The order in which a module's parse transforms are listed does not matter.
-module(rewind_transform_order_tests).

-include_lib("eunit/include/eunit.hrl").

-define(REWIND, {parse_transform, rewind_transform}).
-define(OTHER, {parse_transform, generating_transform}).
-define(LAGER, {parse_transform, lager_transform}).

%% The generated receive has to be instrumented for the first message to be seen, and for the second to come back.
-define(BODY, "
    -export([f/0]).
    f() ->
        self() ! {number, 1},
        T = rewind:check(),
        self() ! {number, 10},
        Seen = generated() + generated(),
        rewind:rollback(T),
        {Seen, generated()}.
").

%% Gives the fun the module's name, its path without a suffix, and the compiler's result.
compiled(Options, Attributes, Body, Fun) ->
    Module = list_to_atom("ordered_" ++ integer_to_list(erlang:unique_integer([positive]))),
    Source = io_lib:format("-module(~w). ~s ~s~n", [Module, Attributes, Body]),
    Header = "-ifdef(WANTED). -compile({parse_transform, generating_transform}). -endif.\n",
    Files = [{lists:concat(["src/", Module, ".erl"]), Source}, {"include/other.hrl", Header}],
    tools_test:with_files(Files, fun(Dir) ->
        [Src, Include] = [filename:join(Dir, Name) || Name <- ["src", "include"]],
        Path = filename:join(Src, Module),
        Fun(Module, Path, compile:file(Path, [return, debug_info, {outdir, Src}, {i, Src}, {i, Include} | Options]))
    end).

attributes(Options) ->
    [io_lib:format("-compile(~w). ", [Option]) || Option <- Options].

call(Module) ->
    rewind_pt_fixture:in_process(fun Module:f/0).

load_and_call(Module, Path, Result) ->
    ?assertEqual({ok, Module, []}, Result),
    {module, Module} = code:load_abs(Path),
    call(Module).

what_another_transform_generates_is_instrumented_test_() ->
    [
        {Name, {timeout, 60, ?_assertEqual({11, 1}, compiled(Options, Attributes, ?BODY, fun load_and_call/3))}}
     || {Name, Options, Attributes} <- [
            {"last", [?OTHER], attributes([?REWIND])},
            {"first of the options", [?REWIND, ?OTHER, warnings_as_errors], ""},
            {"first of the attributes", [], attributes([[?REWIND, ?OTHER]])},
            {"an option, before an attribute", [?REWIND], attributes([?OTHER])},
            {"before and after", [?REWIND], attributes([?OTHER, ?REWIND])},
            {"before a header's", [?REWIND, {d, 'WANTED'}], "-include(\"other.hrl\")."},
            {"deterministic", [?REWIND, deterministic], attributes([?OTHER])}
        ]
    ].

the_transforms_of_otp_may_come_between_test_() ->
    Headers = "-include_lib(\"stdlib/include/qlc.hrl\"). -include_lib(\"eunit/include/eunit.hrl\"). ",
    Body = ?BODY ++ "query_test() -> qlc:e(qlc:q([X + 1 || X <- [1]])).",
    Check = fun(Module, Path, Result) -> {load_and_call(Module, Path, Result), Module:query_test()} end,
    Options = [?REWIND, warnings_as_errors],
    {timeout, 60, ?_assertEqual({{11, 1}, [2]}, compiled(Options, [Headers, attributes([?OTHER])], Body, Check))}.

a_library_that_uses_lager_test_() ->
    Body = "
        -export([f/0]). -record(r, {a = 1}).
        f() -> self() ! #r{}, receive R -> lager:info(\"got ~p\", [lager:pr(R, ?MODULE)]), lager:pr(R, ?MODULE) end.
    ",
    Check = fun(Module, Path, Result) ->
        ?assertEqual({'$lager_record', r, [{a, 1}]}, load_and_call(Module, Path, Result)),
        ?assert(Module:'$rewind_instrumented'())
    end,
    [
        {timeout, 60, fun() -> compiled(Options, attributes(Attributes), Body, Check) end}
     || {Options, Attributes} <- [{[?REWIND, ?LAGER], []}, {[?REWIND], [[?LAGER]]}, {[?LAGER, ?REWIND], []}]
    ].

the_messages_are_those_of_the_source_test_() ->
    Messages = fun(Options, Body) ->
        compiled([binary | Options], "-export([f/1]).", Body, fun(_, _, Result) ->
            {Verdict, Errors, Warnings} = rewind_pt_fixture:messages(Result),
            {Verdict, [[Message || {_File, Message} <- Found] || Found <- [Errors, Warnings]]}
        end)
    end,
    [
        {Body, {timeout, 60, fun() ->
            Expected = Messages([?OTHER | Strict], "\n" ++ Body),
            ?assertNotMatch({_, [[], []]}, Expected),
            ?assertEqual(Expected, Messages([?REWIND, ?OTHER | Strict], "\n" ++ Body))
        end}}
     || Strict <- [[], [warnings_as_errors]],
        Body <- [
            "f(Unused) -> generated(), 1 / 0.",
            "f(X) -> generated(), case X of {a, _} -> 1; {a, b} -> 2; _ -> 3 end.",
            "f(_) -> generated(), Unbound."
        ]
    ].

debug_info_is_instrumented_again_and_transformed_no_further_test_() ->
    Again = fun(Module, Path, {ok, _, []}) ->
        {ok, Beam} = file:read_file(Path ++ ".beam"),
        {ok, Forms} = rewind_beam:forms(Beam),
        {ok, Module, New} = compile:forms(Forms),
        {module, Module} = code:load_binary(Module, Path, New),
        call(Module)
    end,
    {timeout, 60, ?_assertEqual({11, 1}, compiled([], attributes([?REWIND, ?OTHER]), ?BODY, Again))}.

a_compiled_library_is_transformed_no_further_test_() ->
    Instrument = fun(Module, Path, {ok, _, []}) ->
        {module, Module} = code:load_abs(Path),
        ok = rewind:instrument(Module),
        call(Module)
    end,
    {timeout, 60, ?_assertEqual({11, 1}, compiled([], attributes([[?OTHER]]), ?BODY, Instrument))}.

a_module_is_never_left_uninstrumented_test() ->
    Result = compiled([?REWIND, ?OTHER, no_copt], "", ?BODY, fun(_, _, Compiled) -> Compiled end),
    ?assertMatch({error, [{_, [{none, rewind_pt_order, no_copt}]}], []}, Result).
