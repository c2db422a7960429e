%% @private
%% @doc Hibernation, which discards the stack. The restore points of the `bottom' context have all
%% their frames on the heap, so they are as good in the one that is opened on waking.
-module(rewind_hibernate).

-export([hibernate/2, land/0]).
-export([wake/1]).

-include("../rewind_runtime.hrl").

-type call() :: {erlang | proc_lib, hibernate, [term(), ...]}.

-spec hibernate(rewind_effects:site(), call()) -> no_return().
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
hibernate(_, {Library, hibernate, Arguments}) ->
    apply(Library, hibernate, Arguments).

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
look({_, _, [M, F, A]} = Call, Place) ->
    rewind_history:sync(),
    case process_info(self(), message_queue_len) =:= {message_queue_len, 0} andalso waker(rewind_state:read()) of
        none ->
            sleep(Call);
        #post{id = Id} = Post ->
            case rewind_history:step({observe, Id, resumable}) of
                {ok, Point} ->
                    _ = Point =:= none orelse rewind_history:add_point(Point, Place, fun(Back) -> look(Call, Back) end, none),
                    case rewind_mailbox:is_visible(Post, rewind_state:read()) of
                        true -> apply(M, F, A);
                        %% An exit signal takes effect in a receive that nothing matches.
                        false -> rewind_stack:bind(fun() -> rewind_receive:wait(none, 0) end, fun(_) -> look(Call, Place) end)
                    end;
                _ ->
                    rewind_mailbox:forget(Post),
                    look(Call, Place)
            end;
        _ ->
            apply(M, F, A)
    end.

-spec waker(#state{}) -> #bare{} | #post{} | none.
waker(#state{stash = Stash, view = View} = State) ->
    case lists:search(fun(Item) -> rewind_mailbox:is_visible(Item, State) end, Stash ++ View) of
        {value, Item} -> Item;
        false -> rewind_link:fatal(State)
    end.
