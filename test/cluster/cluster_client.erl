%% A client of the bank. It is not instrumented, so what a transaction tells it is final.
-module(cluster_client).

-export([run/2, await_progress/1]).

%% Makes transfers until it is told to stop, and gives the changes that those that committed made.
run(Accounts, Seed) ->
    rand:seed(exsss, erlang:phash2(Seed)),
    run(Accounts, [], receive stop -> true after 0 -> false end).

run(_, Moves, true) ->
    Moves;
run(Accounts, Moves, false) ->
    [From, To] = [lists:nth(rand:uniform(length(Accounts)), Accounts) || _ <- [from, to]],
    Amount = rand:uniform(50),
    %% One deposit in ten crashes its account.
    Deposit = case rand:uniform(10) of 1 -> not_a_number; _ -> Amount end,
    Transfer = fun() ->
        case account:withdraw(From, Amount) of
            ok -> account:deposit(To, Deposit);
            Refusal -> throw(Refusal)
        end
    end,
    Moved =
        try rewind:transaction(Transfer) of
            ok -> [{From, -Amount}, {To, Amount}]
        catch
            throw:{error, insufficient_funds} -> [];
            exit:{{badarith, _}, _} when Deposit =:= not_a_number -> [];
            exit:{{nodedown, _}, _} -> timer:sleep(5), [];
            exit:{Gone, _} when Gone =:= noproc; Gone =:= timeout -> [];
            error:{rewind, {rolled_back, nodedown}} -> []
        end,
    run(Accounts, Moved ++ Moves, receive stop -> true after 0 -> false end).

await_progress(Name) ->
    cluster_test:on(Name, fun() ->
        Settled = fun() -> maps:get(settled, rewind:stats()) end,
        Before = Settled(),
        rewind_test:until(fun() -> Settled() > Before + 60 end)
    end).
