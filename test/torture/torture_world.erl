%% Where things are in the current round. Names carry the round's epoch, so nothing that is late reaches the next.
-module(torture_world).

-export([set/3, config/0, node_at/1, name/1, address/1, teller/1, outsider/1, behaviour/1]).

set(Config, Nodes, Pids) -> persistent_term:put(?MODULE, #{config => Config, nodes => Nodes, pids => Pids}).

config() -> part(config).

node_at(Index) -> lists:nth(Index, part(nodes)).

name({client, N}) -> name("teller", N);
name(Account) -> name("account", Account).

name(What, N) -> list_to_atom(lists:concat([torture_, What, "_", maps:get(epoch, config()), "_", N])).

address(#{account := Account, by := pid}) -> maps:get({account, Account}, part(pids));
address(#{account := Account, by := name}) -> named(Account, torture_config:account_node(Account, config())).

teller(Slot) -> named(Slot, torture_config:slot_node(Slot, config())).

outsider(Index) -> maps:get({outsider, Index}, part(pids)).

behaviour(#{account := Account}) ->
    case torture_config:account_kind(Account, config()) of
        statem -> gen_statem;
        _ -> gen_server
    end.

named(Who, Index) ->
    case node_at(Index) of
        Node when Node =:= node() -> name(Who);
        Node -> {name(Who), Node}
    end.

part(Key) -> maps:get(Key, persistent_term:get(?MODULE)).
