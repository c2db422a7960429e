%% Code that an earlier transform has instrumented runs as it is. It has no way to refuse to load, so every function
%% that such code may call has to stay.
-module(rewind_older_beam_tests).

-include_lib("eunit/include/eunit.hrl").

older_beams_test_() ->
    [_, _ | _] = Files = filelib:wildcard("test/older/*.bin"),
    [{File, {timeout, 120, fun() -> Case(File) end}} || File <- Files, Case <- [fun finds_its_calls/1, fun undoes/1]].

%% test/elixir/older_beam_test.exs looks for the calls to Elixir's side.
finds_its_calls(File) ->
    {ok, Beam} = file:read_file(File),
    {ok, {_, [{imports, Imports}]}} = beam_lib:chunks(Beam, [imports]),
    [_ | _] = Own = [Call || {Module, _, _} = Call <- Imports, lists:prefix("rewind", atom_to_list(Module))],
    ?assertEqual([], [Call || {Module, F, A} = Call <- Own, not lists:member({F, A}, Module:module_info(exports))]).

undoes(File) ->
    {ok, Beam} = file:read_file(File),
    code:purge(older_subject),
    {module, Module} = code:load_binary(older_subject, File, Beam),
    ?assertEqual({[kept], [kept], [{kept}], false}, rewind_test:outside(fun Module:undo/0)).
