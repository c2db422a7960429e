%% @private
%% @doc What Rewind assumes of Elixir's standard library, where that is loaded. Its modules are not
%% called by name, since they are not there when Rewind is built with rebar3.
-module(rewind_assume_elixir).

-export([all/0]).

-define(GEN_SERVER, 'Elixir.GenServer').
-define(AGENT, 'Elixir.Agent').
-define(AGENT_SERVER, 'Elixir.Agent.Server').
-define(REGISTRY, 'Elixir.Registry').
-define(ENUM, 'Elixir.Enum').
-define(OWN_ENUM, 'Elixir.Rewind.Standard.Enum').
-define(TASK, 'Elixir.Rewind.Twin.Task').
-define(SERVERS, [?GEN_SERVER, ?ENUM, 'Elixir.Keyword', 'Elixir.Process', gen, gen_server, proc_lib, sys]).

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [Assumption || application:get_key(elixir, vsn) =/= undefined, Assumption <- assumptions()].

-spec assumptions() -> [rewind_assumptions:assumption()].
assumptions() ->
    [
        {elixir_gen_server, ?SERVERS,
            "GenServer sends what gen_server sends, and exits with {reason, {GenServer, function, arguments}}",
            fun gen_server/0},
        {elixir_agent, [?AGENT, ?AGENT_SERVER | ?SERVERS],
            "an Agent is an Agent.Server, whose requests are {action, fun}",
            fun agent/0},
        {elixir_registry, [?REGISTRY, 'Elixir.Supervisor', supervisor, rewind_registry | ?SERVERS],
            "a Registry links each owner of a key to a Registry.Partition under it",
            fun registry/0},
        {elixir_task, [?TASK | ?SERVERS],
            "Task starts its processes by spawning a function of Task.Supervised",
            fun task/0},
        {elixir_enum, [?ENUM, ?OWN_ENUM, 'Elixir.Range'],
            "Enum goes through a range by its first, last and step, and through a map in the order of its iterator",
            fun enum/0}
    ].

-spec gen_server() -> term().
gen_server() ->
    {answered, request} = elixir(?GEN_SERVER, call, [rewind_assume_client:answering(), request, infinity]),
    ok = elixir(?GEN_SERVER, cast, [self(), request]),
    [{'$gen_cast', request}] = rewind_probe:messages(),
    Dead = rewind_probe:dead(),
    [
        {noproc, {?GEN_SERVER, Name, All}} = rewind_probe:exit_of(fun() -> elixir(?GEN_SERVER, Name, Given) end)
     || {Name, Given, All} <- [{call, [Dead, request], [Dead, request, 5000]}, {stop, [Dead], [Dead, normal, infinity]}]
    ].

-spec agent() -> term().
agent() ->
    Fun = fun(State) -> State end,
    _ = [
        {answered, {Action, Job}} = elixir(?AGENT, Action, [rewind_assume_client:answering() | Given] ++ [infinity])
     || Action <- [get, update, get_and_update], {Given, Job} <- [{[Fun], Fun}, {[m, f, []], {m, f, []}}]
    ],
    ok = elixir(?AGENT, cast, [self(), Fun]),
    [{'$gen_cast', {cast, Fun}}] = rewind_probe:messages(),
    {ok, Agent} = gen_server:start_link(?AGENT_SERVER, fun() -> state end, []),
    state = elixir(?AGENT, get, [Agent, Fun, infinity]).

-spec registry() -> term().
registry() ->
    _ = process_flag(trap_exit, true),
    Name = list_to_atom(atom_to_list(rewind_probe:name(self())) ++ "_registry"),
    [registry(Name, Keys) || Keys <- [unique, duplicate]].

-spec registry(atom(), unique | duplicate) -> term().
registry(Name, Keys) ->
    {ok, Registry} = elixir(?REGISTRY, start_link, [[{keys, Keys}, {name, Name}]]),
    try
        {ok, _} = elixir(?REGISTRY, register, [Name, key, value]),
        rewind_registry:leave(element(2, process_info(self(), links))),
        {keys_left, []} = {keys_left, elixir(?REGISTRY, keys, [Name, self()])}
    after
        gen_server:stop(Registry)
    end.

%% The twin must not fall back on the original, which is not instrumented.
-spec task() -> term().
task() ->
    Probe = self(),
    Look = fun() -> Probe ! {stack, element(2, process_info(self(), current_stacktrace))} end,
    Starts = [
        fun() -> elixir(?TASK, start, [Look]) end,
        fun() -> elixir(?TASK, start_link, [Look]) end,
        fun() -> elixir(?TASK, async, [Look]) end
    ],
    [
        begin
            _ = Start(),
            [] = receive {stack, Stack} -> [Frame || {'Elixir.Task.Supervised', _, _, _} = Frame <- Stack] end
        end
     || Start <- Starts
    ].

-spec enum() -> term().
enum() ->
    Ranges = [elixir('Elixir.Range', new, Bounds) || Bounds <- [[1, 6, 2], [3, 1, -1], [1, 0, 1]]],
    Maps = [maps:from_keys(lists:seq(1, Size), value) || Size <- [3, 40]],
    Tell = fun(Item) -> self() ! Item end,
    Visits = fun(Module, Function, Arguments) -> {elixir(Module, Function, Arguments), rewind_probe:messages()} end,
    [
        begin
            Real = Visits(?ENUM, Function, [Enumerable | Rest]),
            Own = Visits(?OWN_ENUM, Function, [{?MODULE, enum, 0, 0}, Enumerable | Rest]),
            Real =:= Own orelse error({Function, Real, in_place_of, Own})
        end
     || Enumerable <- Ranges ++ Maps,
        {Function, Rest} <- [{each, [Tell]}, {map, [Tell]}, {reduce, [[], fun(Item, Items) -> [Item | Items] end]}]
    ].

-spec elixir(module(), atom(), list()) -> term().
elixir(Module, Function, Arguments) ->
    apply(Module, Function, Arguments).
