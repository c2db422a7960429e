-module(rewind_property_tests).

-include_lib("eunit/include/eunit.hrl").

generated_programs_leave_a_valid_history_test_() ->
    {timeout, 600, fun() ->
        case rewind_prop:check(1, 5000) of
            ok -> ok;
            {failed, Case} -> io:format(user, "~120p~n", [Case]), error(property_failed)
        end
    end}.

oracle_test_() ->
    Sends = [{sent, 2, q, a}, {sent, 1, q, a}],
    Verdict = fun(Receiver) -> try rewind_prop_oracle:check(#{p => Sends, q => Receiver}) catch throw:{fault, {What, _}} -> What end end,
    [
        {"accepts a run", ?_assertEqual(ok, Verdict([{got, 2, any}, {got, 1, any}]))},
        {"finds a loss", ?_assertEqual({lost, 2, q}, Verdict([{got, 1, any}]))},
        {"finds a double", ?_assertEqual({impossible, q, {got, 1, any}}, Verdict([{got, 1, any}, {got, 1, any}]))},
        {"finds a swap", ?_assertEqual({overtook, 2, 1}, Verdict([{got, 1, any}, {got, 2, any}]))}
    ].
