%% @doc An ordinary supervisor of accounts.
-module(bank_sup).

-behaviour(supervisor).

-export([start_link/1, init/1]).

-spec start_link([{Name :: atom(), Balance :: integer()}]) -> supervisor:startlink_ret().
start_link(Accounts) ->
    supervisor:start_link(?MODULE, Accounts).

-spec init([{atom(), integer()}]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init(Accounts) ->
    {ok, {#{}, [#{id => Name, start => {account, start_link, [Name, Balance]}} || {Name, Balance} <- Accounts]}}.
