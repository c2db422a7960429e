%% @doc The stock, in a protected ETS table. Nothing here knows of Rewind but the one line.
-module(checkout_stock).

-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).

-export([start_link/1, reserve/2, left/1]).
-export([init/1, handle_call/3, handle_cast/2]).

-spec start_link([{Item :: atom(), Count :: non_neg_integer(), Price :: pos_integer()}]) -> gen_server:start_ret().
start_link(Items) ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, Items, []).

-spec reserve(atom(), pos_integer()) -> {ok, Cost :: pos_integer()} | {error, sold_out}.
reserve(Item, Count) ->
    gen_server:call(?MODULE, {reserve, Item, Count}).

-spec left(atom()) -> non_neg_integer().
left(Item) ->
    ets:lookup_element(?MODULE, Item, 2).

-spec init([tuple()]) -> {ok, none}.
init(Items) ->
    ets:insert(ets:new(?MODULE, [named_table]), Items),
    {ok, none}.

-spec handle_call({reserve, atom(), pos_integer()}, gen_server:from(), none) -> {reply, term(), none}.
handle_call({reserve, Item, Count}, _, none) ->
    case ets:lookup(?MODULE, Item) of
        [{_, Left, Price}] when Left >= Count ->
            ets:update_counter(?MODULE, Item, -Count),
            {reply, {ok, Count * Price}, none};
        _ ->
            {reply, {error, sold_out}, none}
    end.

-spec handle_cast(term(), none) -> {noreply, none}.
handle_cast(_, none) ->
    {noreply, none}.
