%% An escript has Rewind's modules in an archive, and no `priv'.
-module(rewind_escript_tests).

-include_lib("eunit/include/eunit.hrl").

-define(TOOL, "
    -export([main/1]).
    main(_) ->
        self() ! kept,
        {error, First} = rewind:transaction(fun() -> receive M -> {error, M} end end, #{rollback_on_error => true}),
        receive Second -> io:format(\"~w ~w\", [First, Second]) end.
").

%% rebar3 keeps each application's directory, and Mix does not.
run(Prefix, Temporary) ->
    Forms = rewind_pt_fixture:forms(tool, ?TOOL),
    {ok, tool, Beam, _} = rewind_pt_fixture:compile(instrumented, Forms, []),
    Ebin = filename:dirname(code:which(rewind)),
    Files = [
        {Prefix ++ Name, Bytes}
     || Name <- filelib:wildcard("*.{app,beam}", Ebin), {ok, Bytes} <- [file:read_file(filename:join(Ebin, Name))]
    ],
    {ok, Escript} = escript:create(binary, [shebang, {archive, [{"tool.beam", Beam} | Files], [{compress, []}]}]),
    tools_test:with_files([{"tool", Escript}, {"priv/rewind_nif.so", "somebody else's"}], fun(Dir) ->
        Env = [{"TMPDIR", filename:join(Dir, Temporary)}, {"ERL_LIBS", false}],
        ?assertEqual({0, "kept kept"}, tools_test:run(Dir, "escript", ["tool"], Env)),
        ?assertEqual(["priv", "tool"], filelib:wildcard("*", Dir))
    end).

it_runs_a_transaction_and_leaves_no_file_test_() ->
    [{timeout, 120, fun() -> run(Prefix, ".") end} || Prefix <- ["rewind/ebin/", ""]].

it_looks_further_if_the_temporary_directory_is_of_no_use_test_() ->
    {timeout, 120, fun() -> run("rewind/ebin/", "missing") end}.

the_copy_is_of_the_library_that_was_built_test() ->
    {ok, Library} = file:read_file(filename:join(code:priv_dir(rewind), "rewind_nif.so")),
    ?assert(Library =:= rewind_nif_image:library()).
