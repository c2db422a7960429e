%% Corners of the language in which instrumented code has to do as plain code does.
-module(rewind_pt_likeness_tests).

-include_lib("eunit/include/eunit.hrl").

-import(rewind_pt_fixture, [forms/1, compile/3, messages/1]).

a_warning_deep_inside_tries_is_given_once_test() ->
    Inner = "case M:g() of <<_:(M + 1)>> when M + 1 > 2 -> a; {_} -> b; {never} -> c end",
    Forms = forms(["-export([f/1]). f(M) -> ", lists:duplicate(7, "try "), Inner, lists:duplicate(7, " after M:g() end"), "."]),
    ?assertMatch({ok, [], [_]}, messages(compile(plain, Forms, []))),
    ?assertEqual(messages(compile(plain, Forms, [])), messages(compile(instrumented, Forms, []))).
