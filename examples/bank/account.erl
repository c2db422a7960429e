%% @doc An ordinary gen_server. The one line below is all that makes it undoable.
-module(account).

-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).

-export([start_link/2, balance/1, withdraw/2, deposit/2]).
-export([init/1, handle_call/3, handle_cast/2]).

-type account() :: gen_server:server_ref().
-type request() :: balance | {withdraw | deposit, Amount :: term()}.

-spec start_link(Name :: atom(), Balance :: integer()) -> gen_server:start_ret().
start_link(Name, Balance) ->
    gen_server:start_link({local, Name}, ?MODULE, Balance, []).

-spec balance(account()) -> integer().
balance(Account) ->
    gen_server:call(Account, balance).

-spec withdraw(account(), pos_integer()) -> ok | {error, insufficient_funds}.
withdraw(Account, Amount) ->
    gen_server:call(Account, {withdraw, Amount}).

%% @doc An amount that is not a number crashes the account.
-spec deposit(account(), Amount :: term()) -> ok.
deposit(Account, Amount) ->
    gen_server:call(Account, {deposit, Amount}).

-spec init(integer()) -> {ok, integer()}.
init(Balance) ->
    {ok, Balance}.

-spec handle_call(request(), gen_server:from(), integer()) -> {reply, term(), integer()}.
handle_call(balance, _, Balance) ->
    {reply, Balance, Balance};
handle_call({withdraw, Amount}, _, Balance) when Amount > Balance ->
    {reply, {error, insufficient_funds}, Balance};
handle_call({withdraw, Amount}, _, Balance) ->
    {reply, ok, Balance - Amount};
handle_call({deposit, Amount}, _, Balance) ->
    {reply, ok, Balance + Amount}.

-spec handle_cast(term(), integer()) -> {noreply, integer()}.
handle_cast(_, Balance) ->
    {noreply, Balance}.
