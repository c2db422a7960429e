%% @private
%% @doc Hibernation, which discards the stack. The restore points of the `bottom' context have all
%% their frames on the heap, so they are as good in the one that is opened on waking.
%%
%% `erlang:hibernate/0' keeps the stack, so it is only a wait for any message.
-module(rewind_hibernate).

-export([hibernate/2, land/0]).
-export([wake/1]).

-include("../rewind_runtime.hrl").

-type call() :: {erlang | proc_lib, hibernate, list()}.

-spec hibernate(rewind_effects:site(), call()) -> term().
hibernate(_, {erlang, hibernate, []} = Call) ->
    case erlang:function_exported(erlang, hibernate, 0) andalso not (rewind_state:read())#state.untracked of
        true ->
            rewind_receive:introduce(),
            case get(?STATE) =:= undefined andalso doze(Call, idle) andalso not is_empty() of
                true -> ok;
                false -> rewind_stack:capture(fun(Place) -> look(Call, Place) end)
            end;
        false ->
            plain(Call)
    end;
hibernate(_, {Library, hibernate, [M, F, A] = Arguments} = Call) when is_atom(M), is_atom(F), length(A) >= 0 ->
    _ = erlang:module_loaded(M) orelse code:ensure_loaded(M),
    case rewind_stack:is_instrumented(M) of
        true ->
            case get(?GAP) of
                undefined ->
                    rewind_context:leave_all_but([bottom]);
                _ ->
                    rewind_ending:await_stable(),
                    rewind_behaviour:resign(receiver)
            end,
            rewind_receive:introduce(),
            sleep(Call);
        false ->
            rewind_ending:await_stable(),
            _ = get(?GAP) =:= undefined orelse rewind_behaviour:resign(unknown),
            rewind_mailbox:flush(),
            erase(?CONTEXTS),
            apply(Library, hibernate, Arguments)
    end;
hibernate(_, Call) ->
    plain(Call).

-spec plain(call()) -> term().
plain({Library, Function, Arguments}) ->
    apply(Library, Function, Arguments).

%% False if the engine has news, so that the process has not hibernated.
-spec doze(call(), rewind_nif:why()) -> boolean().
doze(Call, Why) ->
    rewind_engine:block(Why, ?WAKE) andalso plain(Call) =:= ok andalso rewind_engine:unpark() =:= ok.

%% @doc Discards the stack of a proc_lib process that has to go back to its `bottom' context.
-spec land() -> no_return().
land() ->
    erase(?CONTEXTS),
    self() ! {?WAKE, ?MODULE},
    proc_lib:hibernate(?MODULE, wake, [land]).

-spec sleep(call()) -> no_return().
sleep({Library, _, _} = Call) ->
    erase(?CONTEXTS),
    Parked = waker(rewind_state:read()) =:= none andalso rewind_engine:block(idle, ?WAKE),
    _ = Parked orelse (self() ! {?WAKE, ?MODULE}),
    Library:hibernate(?MODULE, wake, [{Call, Parked}]).

-spec wake({call(), Parked :: boolean()} | land) -> term().
wake(land) ->
    unpark(false),
    rewind_context:run(bottom, fun(_) -> exit(?SIGNAL) end);
wake({Call, Parked}) ->
    unpark(Parked),
    rewind_context:run(bottom, fun(Place) -> look(Call, Place) end).

-spec unpark(Parked :: boolean()) -> ok.
unpark(true) ->
    rewind_engine:unpark();
unpark(false) ->
    receive
        {?WAKE, ?MODULE} -> ok
    end.

%% News from the engine is no reason to wake. A speculative message is, and the waking is undone
%% with it.
-spec look(call(), #place{}) -> term().
look({_, _, Arguments} = Call, Place) ->
    rewind_history:sync(),
    case is_empty() andalso waker(rewind_state:read()) of
        none when Arguments =:= [] ->
            _ = doze(Call, idle),
            look(Call, Place);
        none ->
            sleep(Call);
        #post{id = Id} = Post ->
            case rewind_history:step({observe, Id, if Place#place.resumable -> resumable; true -> not_resumable end}) of
                {ok, Point} ->
                    _ = Point =:= none orelse rewind_history:add_point(Point, Place, fun(Back) -> look(Call, Back) end, none),
                    case rewind_mailbox:is_visible(Post, rewind_state:read()) of
                        true -> awake(Arguments);
                        %% An exit signal takes effect in a receive that nothing matches.
                        false -> rewind_stack:bind(fun() -> rewind_receive:wait(none, 0) end, fun(_) -> look(Call, Place) end)
                    end;
                {wait, Segment} ->
                    _ = doze(Call, Segment),
                    look(Call, Place);
                _ ->
                    rewind_mailbox:forget(Post),
                    look(Call, Place)
            end;
        _ ->
            awake(Arguments)
    end.

-spec awake(list()) -> term().
awake([M, F, A]) -> apply(M, F, A);
awake([]) -> ok.

-spec is_empty() -> boolean().
is_empty() ->
    rewind_mailbox:inspect(message_queue_len) =:= 0.

-spec waker(#state{}) -> #bare{} | #post{} | none.
waker(#state{stash = Stash, view = View} = State) ->
    case lists:search(fun(Item) -> rewind_mailbox:is_visible(Item, State) end, Stash ++ View) of
        {value, Item} -> Item;
        false -> rewind_link:fatal(State)
    end.
