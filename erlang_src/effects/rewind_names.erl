%% @private
%% @doc Registered names. They change at once, for everyone, and change back on a rollback.
-module(rewind_names).

-export([register/3, unregister/2, register_global/2, reclaim/3]).

%% How long a name is waited for while its holder has yet to undo taking it.
-define(PATIENCE, 1000).

-spec register(rewind_effects:site(), atom(), pid() | port()) -> true.
register(_, Name, Holder) ->
    Speculative = rewind_effects:begin_change(),
    register(Name, Holder),
    _ = Speculative andalso rewind_history:add_effect(fun() -> whereis(Name) =:= Holder andalso succeeds(fun() -> unregister(Name) end) end, none),
    true.

-spec unregister(rewind_effects:site(), atom()) -> true.
unregister(_, Name) ->
    Holder = is_atom(Name) andalso rewind_effects:begin_change() andalso whereis(Name),
    unregister(Name),
    Undo = fun() -> is_alive(Holder) andalso reclaim(Name, fun() -> whereis(Name) end, fun() -> register(Name, Holder) end) end,
    _ = is_atom(Holder) orelse rewind_history:add_effect(Undo, none),
    true.

-spec register_global(rewind_effects:site(), {global, register_name, list()}) -> yes | no.
register_global(_, {global, register_name, [Name, Pid | _] = Arguments}) ->
    Speculative = rewind_effects:begin_change(),
    Result = apply(global, register_name, Arguments),
    Undo = fun() -> global:whereis_name(Name) =:= Pid andalso global:unregister_name(Name) end,
    _ = Speculative andalso Result =:= yes andalso rewind_history:add_effect(Undo, none),
    Result.

%% @doc Takes a name back. Processes restore themselves side by side, so another may still have it.
-spec reclaim(Name :: term(), Holder :: fun(() -> term()), Claim :: fun(() -> term())) -> ok.
reclaim(Name, Holder, Claim) ->
    reclaim(Name, Holder, Claim, rewind_receive:deadline(?PATIENCE)).

-spec reclaim(term(), fun(() -> term()), fun(() -> term()), rewind_receive:deadline()) -> ok.
reclaim(Name, Holder, Claim, Deadline) ->
    Other = Holder(),
    %% One that is exiting holds its names a moment longer than they can be looked up.
    MayLetGo = Other =:= undefined orelse (is_pid(Other) andalso Other =/= self() andalso is_letting_go(Other)),
    case succeeds(Claim) of
        true ->
            ok;
        false ->
            case MayLetGo andalso rewind_receive:remaining(Deadline) =/= 0 of
                true ->
                    timer:sleep(1),
                    reclaim(Name, Holder, Claim, Deadline);
                false ->
                    logger:warning("a rollback of ~p could not restore the name ~0tp, whose holder is now ~p", [self(), Name, Holder()])
            end
    end.

-spec is_letting_go(pid()) -> boolean().
is_letting_go(Pid) ->
    rewind_engine:ask({restoring, Pid}) =:= true orelse not is_process_alive(Pid).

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
