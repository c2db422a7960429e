%% Starts one node's share of a round, kills and replaces its processes, and reports any other death.
-module(torture_keeper).
-behaviour(gen_server).

-export([open/3, ask/1, provoke/0, close/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

%% Gives the pids of this node's accounts and outsider.
open(Config, Nodes, Index) ->
    {ok, _} = gen_server:start({local, ?MODULE}, ?MODULE, {Config, Nodes, Index}, []),
    maps:from_list([{Role, Pid} || {Pid, Role} <- maps:to_list(ask(roles))]).

ask(Request) -> gen_server:call(?MODULE, Request, infinity).

%% The caller is about to commit or roll back, which a kill at a random time would seldom hit.
provoke() -> gen_server:cast(?MODULE, {kill, self()}).

close() -> gen_server:stop(?MODULE).

init({#{seed := Seed, round := Round, accounts := Count} = Config, Nodes, Index}) ->
    process_flag(priority, high),
    rand:seed(exsss, {Seed, Round, Index}),
    torture_journal:open(),
    torture_world:set(Config, Nodes, #{}),
    _ = logger:remove_handler(default),
    _ = logger:add_handler(?MODULE, torture_journal, #{level => warning}),
    Accounts = [{account, A} || A <- lists:seq(1, Count), torture_config:account_node(A, Config) =:= Index],
    State = #{config => Config, index => Index, roles => #{}, killing => false},
    {ok, lists:foldl(fun start/2, State, [{outsider, Index} | Accounts])}.

handle_call(roles, _, #{roles := Roles} = State) ->
    {reply, Roles, State};
handle_call(go, _, #{config := Config, index := Index} = State) ->
    Slots = [Slot || Slot <- torture_config:slots(Config), torture_config:slot_node(Slot, Config) =:= Index],
    [plan_kill(Feature) || Feature <- [kill_clients, kill_servers], torture_config:on(Feature, Config)],
    {reply, ok, lists:foldl(fun start/2, State#{killing := true}, [{client, Slot, 1} || Slot <- Slots])};
handle_call(finish, _, #{config := Config} = State) ->
    torture_journal:note(over, over),
    torture_config:on(bounded, Config) andalso torture_journal:note(give_up, give_up),
    {reply, ok, State#{killing := false}};
handle_call(running, _, State) ->
    {reply, running(State), State};
handle_call(kill_running, _, State) ->
    {reply, ok, lists:foldl(fun kill/2, State, running(State))}.

handle_cast({kill, Pid}, #{killing := true, roles := Roles} = State) when is_map_key(Pid, Roles) ->
    spin(erlang:monotonic_time(microsecond) + rand:uniform(1 bsl rand:uniform(11))),
    {noreply, kill(Pid, State)};
handle_cast({kill, _}, State) ->
    {noreply, State}.

handle_info({kill, Feature}, #{killing := true, roles := Roles, config := Config} = State) ->
    plan_kill(Feature),
    case [Pid || {Pid, Role} <- maps:to_list(Roles), is_target(Feature, Role, Config)] of
        [] -> {noreply, State};
        Pids -> {noreply, kill(lists:nth(rand:uniform(length(Pids)), Pids), State)}
    end;
handle_info({kill, _}, State) ->
    {noreply, State};
handle_info({'DOWN', _, process, Pid, Reason}, #{roles := Roles} = State) ->
    {Role, Rest} = maps:take(Pid, Roles),
    torture_journal:violation(process_died, #{role => Role, pid => Pid, reason => Reason}),
    {noreply, State#{roles := Rest}}.

terminate(_, #{roles := Roles}) -> lists:foreach(fun destroy/1, maps:keys(Roles)).

plan_kill(kill_clients) -> erlang:send_after(rand:uniform(40), self(), {kill, kill_clients});
plan_kill(kill_servers) -> erlang:send_after(rand:uniform(150), self(), {kill, kill_servers}).

running(#{roles := Roles}) ->
    [Pid || {Pid, {client, _, _}} <- maps:to_list(Roles), not torture_journal:has({done, Pid})].

is_target(kill_clients, {client, _, _}, _) -> true;
is_target(kill_servers, {account, Account}, Config) -> torture_config:is_victim(Account, Config);
is_target(_, _, _) -> false.

kill(Pid, #{roles := Roles} = State) ->
    {Role, Rest} = maps:take(Pid, Roles),
    torture_journal:note({killed, Pid, Role}),
    Reason = destroy(Pid),
    Reason =:= killed orelse torture_journal:violation(process_died, #{role => Role, pid => Pid, reason => Reason}),
    start(case Role of {client, Slot, Life} -> {client, Slot, Life + 1}; _ -> Role end, State#{roles := Rest}).

destroy(Pid) ->
    exit(Pid, kill),
    receive {'DOWN', _, process, Pid, Reason} -> Reason end.

start(Role, #{config := Config, roles := Roles} = State) ->
    Pid = process(Role, Config),
    monitor(process, Pid),
    State#{roles := Roles#{Pid => Role}}.

process({outsider, _}, _) ->
    torture_outsider:start();
process({client, Slot, Life}, Config) ->
    torture_client:start(Slot, Life, Config);
process({account, Account}, Config) ->
    {ok, Pid} =
        case torture_config:account_kind(Account, Config) of
            statem -> gen_statem:start(torture_statem, {Account, statem}, []);
            Kind -> gen_server:start(torture_server, {Account, Kind}, [])
        end,
    %% Until its init has run it is an outsider, so it gets its name only now.
    register(torture_world:name(Account), Pid),
    Pid.

spin(Until) -> erlang:monotonic_time(microsecond) >= Until orelse spin(Until).
