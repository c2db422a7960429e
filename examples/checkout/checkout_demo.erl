%% @doc Three orders: one goes through, one fails before the payment, and one after it.
-module(checkout_demo).

-export([main/0, run/0]).

-spec main() -> ok.
main() ->
    %% The refunded payment would be logged as an irreversible action left behind.
    ok = logger:set_primary_config(level, error),
    io:format("The shop has 5 tins of tea at 3, and 1 pot at 20.~n"),
    Show = fun({Order, Result, Stock, Journal}) ->
        io:format("~n~w~n  result    ~w~n  stock     ~w~n  provider  ~w~n", [Order, Result, Stock, Journal])
    end,
    lists:foreach(Show, run()).

-spec run() -> [{Order :: tuple(), Result :: term(), Stock :: [{atom(), integer()}], Journal :: list()}].
run() ->
    {ok, Stock} = checkout_stock:start_link([{tea, 5, 3}, {pot, 1, 20}]),
    {ok, Provider} = checkout_provider:start_link(),
    Orders = [{ada, [{tea, 2}], norway}, {bob, [{tea, 1}, {pot, 2}], chile}, {cyd, [{tea, 3}, {pot, 1}], atlantis}],
    Outcomes = lists:map(fun place/1, Orders),
    lists:foreach(fun gen_server:stop/1, [Stock, Provider]),
    Outcomes.

-spec place({atom(), list(), atom()}) -> {tuple(), term(), [{atom(), integer()}], list()}.
place({Customer, Basket, Country} = Order) ->
    Result = checkout:order(Customer, Basket, Country),
    {Order, Result, [{Item, checkout_stock:left(Item)} || Item <- [tea, pot]], checkout_provider:journal()}.
