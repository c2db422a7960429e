%% The installed OTP as a corpus. A seeded sample of each application
%% is compiled; with REWIND_TRANSFORM_SWEEP=all, every module.
-module(rewind_pt_installed_tests).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_pt_fixture, [compile/3, messages/1]).

-define(SAMPLE, 3).

installed_modules_compile_with_the_same_warnings_test_() ->
    Otp = [code:lib_dir(App) || App <- [stdlib, kernel, mnesia, ssl, ssh, inets]],
    [
        {filename:basename(Beam), {timeout, 600, fun() -> check(Beam) end}}
     || Dir <- Otp, is_list(Dir), Beam <- sample(filelib:wildcard(filename:join([Dir, "ebin", "*.beam"])))
    ].

sample(Beams) ->
    case os:getenv("REWIND_TRANSFORM_SWEEP") of
        "all" -> Beams;
        _ ->
            lists:sublist(
                [Beam || {_, Beam} <- lists:sort([{erlang:phash2(filename:basename(B)), B} || B <- Beams])], ?SAMPLE
            )
    end.

check(Beam) ->
    {ok, {_, [{abstract_code, {raw_abstract_v1, Forms}}]}} = beam_lib:chunks(Beam, [abstract_code]),
    Options = [warn_export_vars, warn_shadow_vars, warn_unused_import],
    {ok, _, Warnings} = compile(plain, Forms, [strong_validation | Options]),
    ?assertEqual(messages({ok, plain, <<>>, Warnings}), messages(compile(instrumented, Forms, Options))).
