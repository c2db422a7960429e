-module(rewind_property_tests).

-include_lib("eunit/include/eunit.hrl").

generated_programs_leave_a_valid_history_test_() ->
    {timeout, 600, fun() ->
        case rewind_prop:check(1, 5000) of
            ok -> ok;
            {failed, Case} -> io:format(user, "~120p~n", [Case]), error(property_failed)
        end
    end}.

%% A rollback puts a call's reply back, and the caller then has to let an earlier message pass.
reply_that_is_put_back_is_found_again_test_() ->
    Scripts = [
        [
            {uninstrumented_frame, [
                {yield, 2},
                {spawn, monitor, normal, [check, {send, 2, b}], []},
                {transaction, raise, [{recv, a}]},
                {send, 0, a},
                {yield, 1}
            ]}
        ],
        [
            check,
            {yield, 1},
            {call, 2, [{recv, a}], carry_on},
            {spawn, monitor, normal, [{send, 0, a}], [{uninstrumented_frame, [{recv, any}, {yield, 1}]}]}
        ],
        [{recv, a}, {transaction, commit, [{transaction, raise, [{send, 4, a}]}, {yield, 1}]}, {yield, 1}, {yield, 1}],
        [{send, 3, b}, {call, 2, [{recv, any}], carry_on}]
    ],
    Program = {program, [gen_server, gen_server, gen_server], Scripts, all_schedulers, no_kill},
    {timeout, 120, fun() -> [?assertEqual(ok, rewind_prop_world:run(Program, 20000)) || _ <- lists:seq(1, 500)] end}.

oracle_test_() ->
    Sends = [{sent, 2, q, a}, {sent, 1, q, a}],
    Verdict = fun(Receiver) ->
        try rewind_prop_oracle:check(#{p => Sends, q => Receiver}) catch throw:{fault, {What, _}} -> What end
    end,
    [
        {"accepts a run", ?_assertEqual(ok, Verdict([{got, 2, any}, {got, 1, any}]))},
        {"finds a loss", ?_assertEqual({lost, 2, q}, Verdict([{got, 1, any}]))},
        {"finds a double", ?_assertEqual({impossible, q, {got, 1, any}}, Verdict([{got, 1, any}, {got, 1, any}]))},
        {"finds a swap", ?_assertEqual({overtook, 2, 1}, Verdict([{got, 1, any}, {got, 2, any}]))}
    ].
