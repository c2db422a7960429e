%% What a round does, drawn from the seed and its number. Each choice has a draw of its own, so forcing one
%% leaves the others as they were.
-module(torture_config).

-export([options/1, round/2, on/2, features/0]).
-export([account_node/2, account_kind/2, is_victim/2, slots/1, slot_node/2, slot_kind/2]).

%% A feature, and the percentage of rounds that have it.
features() ->
    [
        {statem, 60},               % accounts that are gen_statems
        {ets, 50},                  % accounts that keep their book in a private or protected table
        {postpone, 50},             % a gen_statem locks itself until a state timeout, and postpones writes
        {server_timeouts, 50},      % event and generic timeouts, and a gen_server's timeout
        {relays, 50},               % an account calls another
        {casts, 50},
        {deferred, 40},             % replies that wait for a later event
        {requests, 40},             % send_request and multi_call in instrumented code
        {crashes, 25},              % an account crashes where it would refuse
        {workers, 40},              % linked and monitored
        {remote_workers, 40},       % those on other nodes too
        {hooks, 50},
        {outsiders, 50},            % messages that are held
        {guards, 30},               % a timer, a monitor and an alias around some steps
        {nested, 50},
        {peeks, 40},                % a read that comes out as the failure of one or more nested transactions
        {picky, 70},                % failures that depend on what was read
        {aborts, 60},               % failures that do not
        {causal, 70},               % also what a round with neither level uses
        {serializable, 50},
        {timeouts, 30},             % the option of a transaction
        {call_timeouts, 30},
        {record, 20},
        {big, 25},                  % up to 5,000 events
        {lib_call, 25},             % lib_*: through uninstrumented client code
        {lib_statem_timeout, 15},
        {lib_request, 15},
        {lib_multi_call, 15},
        {lib_multi_timeout, 10},
        {managed_clients, 50},      % instrumented loops, which go on speculatively
        {tellers, 25},              % clients that are gen_servers, and that other transactions call
        {plain_bystanders, 50},
        {managed_bystanders, 50},
        {kill_clients, 35},
        {kill_servers, 25},
        {crowd, 6},                 % 50 to 200 clients, on one node
        {cold, 8},                  % nodes that have not run Rewind yet
        {bounded, 100}              % on several nodes: clients make at most 300 requests, run little ahead, give up
                                    % at the end, and, if several stall, are killed without that being a hang
    ].

group("all") -> [Feature || {Feature, _} <- features()] -- [bounded];
group("library") -> [lib_call, lib_statem_timeout, lib_request, lib_multi_call, lib_multi_timeout];
group("kills") -> [kill_clients, kill_servers];
group("bystanders") -> [plain_bystanders, managed_bystanders];
group(Name) ->
    lists:keymember(list_to_atom(Name), 1, features()) orelse throw({usage, "no such feature: " ++ Name}),
    [list_to_atom(Name)].

%% Each argument is KEY=VALUE. An empty value leaves the default.
options(Arguments) ->
    Defaults = #{seed => 1, seconds => 60, patience => 30, on => [], off => [], dir => "_build/torture"},
    Given = [option(Key, Value) || Text <- Arguments, [Key, Value] <- [string:split(Text, "=")], Value =/= ""],
    maps:merge(Defaults, maps:from_list(Given)).

option(Key, Value) when Key =:= "ON"; Key =:= "OFF" ->
    {key(Key), lists:flatmap(fun group/1, string:lexemes(Value, ", "))};
option(Key, Value) ->
    case {lists:keyfind(Key, 1, numbers()), string:to_integer(Value)} of
        {{_, Least, Most}, {N, ""}} when N >= Least, N =< Most -> {key(Key), N};
        _ -> throw({usage, "bad option: " ++ Key ++ "=" ++ Value})
    end.

numbers() ->
    [{"NODES", 1, 3}, {"ACCOUNTS", 2, 1000}, {"CLIENTS", 1, 10000}, {"PATIENCE", 1, 3600}]
        ++ [{Key, 0, 1 bsl 64} || Key <- ["SEED", "SECONDS", "ROUND"]].

key(Key) -> list_to_atom(string:lowercase(Key)).

%% ON wins over OFF, so that OFF=all ON=x is x alone.
round(#{seed := Seed, on := On, off := Off} = Options, Round) ->
    Draw = fun(What, N) -> erlang:phash2({Seed, Round, What}, N) end,
    Pick = fun(What, Choices) -> maps:get(What, Options, lists:nth(1 + Draw(What, length(Choices)), Choices)) end,
    Nodes = Pick(nodes, [1, 1, 1, 2, 2, 3]),
    Drawn = [Feature || {Feature, Percent} <- features(), Draw(Feature, 100) < Percent],
    Unfit = case Nodes of 1 -> [bounded, remote_workers]; _ -> [crowd] end,
    Features = lists:usort(((Drawn -- Off) -- Unfit) ++ On),
    {Clients, Accounts} =
        case {lists:member(crowd, Features), Nodes} of
            {true, _} -> {[50, 100, 200], [20, 60]};
            {false, 1} -> {[1, 2, 3, 4, 8, 12, 18], [2, 3, 4, 6, 10]};
            {false, _} -> {[1, 2, 2, 3, 4, 6], [3, 4, 6, 10]}
        end,
    (maps:with([seed, patience, dir], Options))#{
        round => Round,
        nodes => Nodes,
        clients => Pick(clients, Clients),
        accounts => Pick(accounts, Accounts),
        millis => Pick(millis, [600, 1000, 1500]),
        features => Features
    }.

on(Feature, #{features := Features}) -> lists:member(Feature, Features).

account_node(Account, #{nodes := Nodes}) -> 1 + Account rem Nodes.

account_kind(Account, Config) ->
    Kinds = [{statem, statem}, {ets, private}, {statem, statem}, {ets, protected}],
    in_turn(Account, [server | [Kind || {Feature, Kind} <- Kinds, on(Feature, Config)]], Config).

%% Only victims are killed, so the other accounts keep their whole history.
is_victim(Account, Config) -> on(kill_servers, Config) andalso Account rem 4 =:= 2.

%% A slot holds one client or bystander at a time. One that is killed is replaced.
slots(#{clients := Clients} = Config) ->
    [{client, N} || N <- lists:seq(1, Clients)]
        ++ [{Kind, N} || Kind <- group("bystanders"), on(Kind, Config), N <- [1, 2]].

slot_node({_, N}, #{nodes := Nodes}) -> 1 + N rem Nodes.

slot_kind({client, N}, Config) ->
    in_turn(N, [plain_clients | [Kind || Kind <- [managed_clients, tellers], on(Kind, Config)]], Config);
slot_kind({Bystanders, _}, _) ->
    Bystanders.

in_turn(N, Choices, #{seed := Seed, round := Round}) ->
    lists:nth(1 + (N + erlang:phash2({Seed, Round})) rem length(Choices), Choices).
