%% @private
%% @doc Registered names. They change at once, for everyone, and change back on a rollback.
-module(rewind_names).

-export([register/3, unregister/2, register_global/2, reclaim/3, vacate/1, give_up/3]).
-export_type([name/0]).

%% How long a name is waited for while its holder has yet to undo taking it.
-define(PATIENCE, 1000).

-type name() :: {local | global, term()} | {via, module(), term()}.

-spec register(rewind_effects:site(), atom(), pid() | port()) -> true.
register(_, Name, Holder) ->
    Speculative = rewind_effects:begin_shared_change(),
    _ = Speculative andalso rewind_ended:has_ended(Holder) andalso error(badarg, [Name, Holder]),
    _ = Speculative andalso vacate({local, Name}),
    register(Name, Holder),
    Undo = fun() -> whereis(Name) =:= Holder andalso succeeds(fun() -> unregister(Name) end) end,
    _ = Speculative andalso rewind_history:add_effect(Undo, none),
    true.

-spec unregister(rewind_effects:site(), atom()) -> true.
unregister(_, Name) ->
    Holder = is_atom(Name) andalso rewind_effects:begin_shared_change() andalso whereis(Name),
    _ = rewind_ended:has_ended(Holder) andalso error(badarg, [Name]),
    unregister(Name),
    Undo = fun() ->
        is_alive(Holder) andalso reclaim(Name, fun() -> whereis(Name) end, fun() -> register(Name, Holder) end)
    end,
    _ = is_atom(Holder) orelse rewind_history:add_effect(Undo, none),
    true.

-spec register_global(rewind_effects:site(), {global, register_name, list()}) -> yes | no.
register_global(_, {global, register_name, [Name, Pid | _] = Arguments}) ->
    Speculative = rewind_effects:begin_shared_change(),
    _ = Speculative andalso vacate({global, Name}),
    Result = apply(global, register_name, Arguments),
    Undo = fun() -> global:whereis_name(Name) =:= Pid andalso global:unregister_name(Name) end,
    _ = Speculative andalso Result =:= yes andalso rewind_history:add_effect(Undo, none),
    Result.

%% @doc Frees a name if its holder has ended speculatively. It is kept until a successor wants it, since
%% outsiders still look for that process.
-spec vacate(name() | term()) -> ok.
vacate(Name) ->
    Find = fun() -> holder(Name) end,
    Holder = Find(),
    _ =
        is_pid(Holder) andalso node(Holder) =:= node() andalso rewind_ended:has_ended(Holder) andalso
            give_up(Holder, {Name, Find}, fun() -> release(Name) end),
    ok.

%% An instrumented registry sees the end for itself.
-spec holder(term()) -> term().
holder({local, Name}) when is_atom(Name) -> whereis(Name);
holder({global, _} = Name) -> rewind_address:server(Name);
holder({via, Module, _} = Name) when is_atom(Module) ->
    not rewind_stack:is_instrumented(Module) andalso rewind_address:server(Name);
holder(_) -> undefined.

-spec release(name()) -> Claim :: fun(() -> term()).
release({local, Name}) ->
    unregister(Name),
    fun() -> register(Name, self()) end;
release({global, Name}) ->
    release({via, global, Name});
release({via, Module, Name}) ->
    Whole = if Module =:= 'Elixir.Registry' -> rewind_registry:with_value(Name); true -> Name end,
    _ = Module:unregister_name(Name),
    fun() -> Module:register_name(Whole, self()) =:= yes orelse error(badarg) end.

%% @doc Has a process that has ended give up a name, and take it back if it comes back. `Release' runs
%% there, and gives the fun that claims the name again.
-spec give_up(Ended :: pid(), {Name :: term(), Holder :: fun(() -> term())}, Release :: fun(() -> Claim)) -> boolean()
    when Claim :: fun(() -> term()).
give_up(Ended, {Name, Holder}, Release) ->
    Successor = self(),
    %% The successor may have given the name to a process that has nothing to undo.
    Awaited = fun() -> case rewind_query:is_restoring(Successor) of true -> Successor; false -> Holder() end end,
    rewind_delegate:ask(Ended, fun() ->
        Holder() =:= self() andalso begin
            Claim = Release(),
            Warn = fun() -> rewind_lifecycle:once_back(fun() -> warn(Name, Holder) end) end,
            rewind_history:add_effect(fun() -> claim(Awaited, Claim) orelse Warn() end, none)
        end
    end).

%% @doc Takes a name back. Processes restore themselves side by side, so another may still have it.
-spec reclaim(Name :: term(), Holder :: fun(() -> term()), Claim :: fun(() -> term())) -> ok.
reclaim(Name, Holder, Claim) ->
    _ = claim(Holder, Claim) orelse warn(Name, Holder),
    ok.

-spec claim(Holder :: fun(() -> term()), Claim :: fun(() -> term())) -> boolean().
claim(Holder, Claim) ->
    claim(Holder, Claim, rewind_deadline:from_now(?PATIENCE)).

-spec claim(fun(() -> term()), fun(() -> term()), rewind_deadline:t()) -> boolean().
claim(Holder, Claim, Deadline) ->
    Other = Holder(),
    %% One that is exiting holds its names a moment longer than they can be looked up.
    MayLetGo = Other =:= undefined orelse (is_pid(Other) andalso Other =/= self() andalso is_letting_go(Other)),
    succeeds(Claim) orelse
        (MayLetGo andalso rewind_deadline:remaining(Deadline) =/= 0 andalso timer:sleep(1) =:= ok andalso
            claim(Holder, Claim, Deadline)).

-spec warn(Name :: term(), Holder :: fun(() -> term())) -> ok.
warn(Name, Holder) ->
    Format = "a rollback of ~p could not restore the name ~0tp, whose holder is now ~p",
    logger:warning(Format, [self(), Name, Holder()]).

-spec is_letting_go(pid()) -> boolean().
is_letting_go(Pid) ->
    node(Pid) =:= node() andalso (rewind_query:is_restoring(Pid) orelse not is_process_alive(Pid)).

-spec is_alive(pid() | port()) -> boolean().
is_alive(Pid) when is_pid(Pid) -> is_process_alive(Pid);
is_alive(Port) -> erlang:port_info(Port, id) =/= undefined.

-spec succeeds(fun(() -> term())) -> boolean().
succeeds(Fun) ->
    try Fun() of
        _ -> true
    catch
        error:badarg -> false
    end.
