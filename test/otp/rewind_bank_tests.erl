%% The supervised bank under load. REWIND_BANK_TRANSFERS sets its size. The clients are not
%% instrumented, so what a transaction tells them is final.
-module(rewind_bank_tests).

-export([books_balance_with_causal_transactions_case/0, books_balance_with_serializable_transactions_case/0]).

-include_lib("eunit/include/eunit.hrl").

-define(CLIENTS, 64).
-define(OPENING, 200).

all_test_() -> rewind_test:cases(?MODULE).

books_balance_with_causal_transactions_case() -> run(#{}).
books_balance_with_serializable_transactions_case() -> run(#{isolation => serializable}).

run(Options) ->
    Transfers = list_to_integer(os:getenv("REWIND_BANK_TRANSFERS", "10000")),
    Names = [list_to_atom("account_" ++ integer_to_list(N)) || N <- lists:seq(1, 10)],
    {ok, Bank} = bank_sup:start_link([{Name, ?OPENING} || Name <- Names]),
    Children = supervisor:which_children(Bank),
    Clients = [
        rewind_test:start(fun() ->
            rand:seed(exsss, Client),
            [transfer(Names, Options) || _ <- lists:seq(Client, Transfers, ?CLIENTS)]
        end)
     || Client <- lists:seq(1, ?CLIENTS)
    ],
    Outcomes = lists:append([receive {{result, Pid}, Outcome} -> {ok, List} = Outcome, List end || Pid <- Clients]),
    ?assertEqual(Transfers, length(Outcomes)),
    ?assertEqual([crashed, insufficient, ok, raised], lists:usort([element(1, Outcome) || Outcome <- Outcomes])),
    Expected = fun(Name) ->
        ?OPENING + lists:sum([Amount || {ok, _, To, Amount} <- Outcomes, To =:= Name]) -
            lists:sum([Amount || {ok, From, _, Amount} <- Outcomes, From =:= Name])
    end,
    ?assertEqual(lists:map(Expected, Names), lists:map(fun account:balance/1, Names)),
    ?assertEqual(Children, supervisor:which_children(Bank)),
    gen_server:stop(Bank).

transfer(Names, Options) ->
    From = pick(Names),
    To = pick(Names -- [From]),
    {Amount, Luck} = {rand:uniform(50), rand:uniform(100)},
    Transfer = fun() ->
        account:withdraw(From, Amount) =:= ok orelse throw(insufficient),
        ok = account:deposit(To, if Luck =:= 1 -> not_a_number; true -> Amount end),
        Luck > 11 orelse throw(raised)
    end,
    try rewind:transaction(Transfer, Options) of
        true -> {ok, From, To, Amount}
    catch
        throw:Why -> {Why};
        exit:{{badarith, _}, {gen_server, call, [To, {deposit, not_a_number}]}} when Luck =:= 1 -> {crashed}
    end.

pick(List) -> lists:nth(rand:uniform(length(List)), List).
