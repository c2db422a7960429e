%% @private
%% @doc `enter_loop' of the behaviours. The way back out is `rewind_hibernate:escape/0'.
-module(rewind_enter_loop).

-export([enter_loop/2]).

-include("../../rewind_runtime.hrl").

-spec enter_loop(rewind_effects:site(), rewind_call:original()) -> no_return().
enter_loop(_, {Behaviour, enter_loop, [Module | _] = Arguments}) ->
    IsLoaded = is_atom(Module) andalso code:ensure_loaded(Module) =:= {module, Module},
    case IsLoaded andalso rewind_behaviour:is_wrapped(Module) of
        true ->
            %% The engine may hibernate, and a way back through it discards the stack as well.
            rewind_driver:leave_all_but([bottom, server]),
            Role = rewind_query:role(self()),
            rewind_role:manage(parent()),
            rewind_record:declare(Module),
            try
                Remaining = begin_loop(Behaviour, Arguments),
                announce(),
                apply(Behaviour, enter_loop, Remaining)
            after
                rewind_role:resign(if Role =:= server -> receiver; true -> Role end)
            end;
        false ->
            rewind_sync:await_stable(),
            rewind_role:resign(unknown),
            rewind_sync:hand_back(),
            apply(Behaviour, enter_loop, Arguments)
    end.

-spec parent() -> term().
parent() ->
    case get('$ancestors') of
        [Name | _] when is_atom(Name) -> whereis(Name);
        [Pid | _] -> Pid;
        _ -> undefined
    end.

%% Gives the arguments for the engine.
-spec begin_loop(gen_server | gen_statem, [term(), ...]) -> [term(), ...].
begin_loop(gen_server, [Module, Options, State | Rest]) ->
    {Server, Given} =
        case Rest of
            [] -> {self(), infinity};
            [{Scope, _} = Name] when Scope =:= local; Scope =:= global -> {Name, infinity};
            [{via, _, _} = Name] -> {Name, infinity};
            [Only] -> {self(), Only};
            [Name, Last] -> {Name, Last}
        end,
    {ok, _, Action} = rewind_gen_server:started({ok, State, Given}),
    rewind_role:between_callbacks(Module),
    [Module, Options, State, Server, Action];
begin_loop(gen_statem, [Module, Options, State, Data | Rest]) ->
    {Server, Actions} =
        case Rest of
            [] -> {self(), []};
            [Given] when is_list(Given) -> {self(), Given};
            [Name] -> {Name, []};
            [Name, Given] -> {Name, Given}
        end,
    [Module, Options, State, Data, Server, rewind_gen_statem:started(Module, State, Data, Actions)].

%% What was there before the process became a behaviour has had no wake-up.
-spec announce() -> ok.
announce() ->
    rewind_sync:absorb(),
    _ = ?IS_IDLE orelse (self() ! {?WAKE, lists:max([0 | [Id || #post{id = Id} <- rewind_stash:view()]])}),
    ok.
