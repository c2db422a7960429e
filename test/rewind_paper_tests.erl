%% Repair 6 of the paper's rules. The others are tested in native/model.
-module(rewind_paper_tests).

-include_lib("eunit/include/eunit.hrl").

checkpoint_bound_inside_try_is_unsafe_in_catch_test() ->
    ?assertMatch(
        {error, [{_, [{_, erl_lint, {unsafe_var, 'T', _}}]}], _},
        lint(
            "f(E) -> try T = rewind:check(), X = E(), rewind:commit(T), X"
            " catch _:_ -> rewind:rollback(T) end."
        )
    ).

checkpoint_bound_before_try_compiles_test() ->
    ?assertEqual(
        {ok, []},
        lint(
            "f(E) -> T = rewind:check(), try X = E(), rewind:commit(T), X"
            " catch _:_ -> rewind:rollback(T) end."
        )
    ).

lint(Source) ->
    {ok, Tokens, End} = erl_scan:string(Source),
    {ok, Function} = erl_parse:parse_form(Tokens),
    Anno = erl_anno:new(End),
    erl_lint:module([{attribute, Anno, module, m}, {attribute, Anno, export, [{f, 1}]}, Function]).
