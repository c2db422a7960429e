%% @doc An order with three kinds of effect: one that is undone, one that is made up for, and one
%% that waits for the commit.
-module(checkout).

-compile({parse_transform, rewind_transform}).

-export([order/3]).

-spec order(Customer :: atom(), [{Item :: atom(), Count :: pos_integer()}], Country :: atom()) -> ok | {error, term()}.
order(Customer, Basket, Country) ->
    Order = fun() ->
        Amount = lists:sum([reserve(Item, Count) || {Item, Count} <- Basket]),
        pay(Customer, Amount),
        rewind:on_commit(fun() -> checkout_provider:request({mail, Customer}) end),
        ship(Country)
    end,
    try
        rewind:transaction(Order, #{timeout => 30000})
    catch
        throw:Reason -> {error, Reason}
    end.

-spec reserve(atom(), pos_integer()) -> pos_integer().
reserve(Item, Count) ->
    case checkout_stock:reserve(Item, Count) of
        {ok, Cost} -> Cost;
        {error, sold_out} -> throw({sold_out, Item})
    end.

%% The refund is registered first, since a rollback may come at any step. A real provider would be
%% given a key for the payment, and ignore the refund of one that it has not seen.
-spec pay(atom(), pos_integer()) -> ok.
pay(Customer, Amount) ->
    rewind:on_rollback(fun() -> checkout_provider:request({refund, Customer, Amount}) end),
    rewind:irreversible(fun() -> checkout_provider:request({charge, Customer, Amount}) end).

-spec ship(atom()) -> ok.
ship(atlantis) -> throw({no_carrier, atlantis});
ship(_) -> ok.
