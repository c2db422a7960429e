%% examples/checkout and examples/fixture.
-module(rewind_effect_examples_tests).

-include("../support/rewind_test.hrl").

checkout_restores_the_stock_refunds_the_payment_and_mails_only_for_a_commit_case() ->
    Stock = [{tea, 3}, {pot, 1}],
    Expected = [
        {ok, Stock, [{charge, ada, 6}, {mail, ada}]},
        {{error, {sold_out, pot}}, Stock, []},
        {{error, {no_carrier, atlantis}}, Stock, [{charge, cyd, 29}, {refund, cyd, 29}]}
    ],
    ?assertEqual(Expected, [{Result, Left, Journal} || {_, Result, Left, Journal} <- checkout_demo:run()]).

fixture_test_() ->
    fixture_suite:suite().

fixtures_tests_disturb_each_other_without_the_rollback_case() ->
    {ok, _} = fixture_users:start_link([ada, bob]),
    [{_, Add} | _] = fixture_suite:tests(),
    Add(),
    ?assertError({assertEqual, _}, Add()).
