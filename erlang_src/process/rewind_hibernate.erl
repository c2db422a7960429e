%% @private
%% @doc Hibernation, which discards the stack. The restore points of the `bottom' context have all
%% their frames on the heap, so they are as good in the one that is opened on waking.
%%
%% `erlang:hibernate/0' keeps the stack, so it is only a wait for any message.
-module(rewind_hibernate).

-export([hibernate/2, escape/0]).
-export([wake/1]).

-include("../rewind_runtime.hrl").

-type call() :: {erlang | proc_lib, hibernate, list()}.

-spec hibernate(rewind_effects:site(), call()) -> term().
hibernate(_, {erlang, hibernate, []} = Call) ->
    case erlang:function_exported(erlang, hibernate, 0) andalso not rewind_course:is_untracked() of
        true ->
            rewind_receive:introduce(),
            case ?IS_IDLE andalso doze(Call, idle) andalso not is_empty() of
                true -> ok;
                false -> rewind_driver:capture(fun(Place) -> look(Call, Place) end)
            end;
        false ->
            plain(Call)
    end;
hibernate(_, {Library, hibernate, [M, F, A] = Arguments} = Call) when is_atom(M), is_atom(F), length(A) >= 0 ->
    _ = erlang:module_loaded(M) orelse code:ensure_loaded(M),
    case rewind_stack:is_instrumented(M) of
        true ->
            case rewind_role:is_behaviour() of
                false ->
                    rewind_driver:leave_all_but([bottom]);
                true ->
                    rewind_sync:await_stable(),
                    rewind_role:resign(receiver)
            end,
            rewind_receive:introduce(),
            sleep(Call);
        false ->
            rewind_sync:await_stable(),
            _ = rewind_role:is_behaviour() andalso rewind_role:resign(unknown),
            rewind_sync:hand_back(),
            _ = rewind_context:forget_all(),
            apply(Library, hibernate, Arguments)
    end;
hibernate(_, Call) ->
    plain(Call).

-spec plain(call()) -> term().
plain({Library, Function, Arguments}) ->
    apply(Library, Function, Arguments).

%% False if the engine has news, so that the process has not hibernated.
-spec doze(call(), rewind_engine:why()) -> boolean().
doze(Call, Why) ->
    rewind_engine:block(Why, ?WAKE) andalso plain(Call) =:= ok andalso rewind_engine:unpark() =:= ok.

%% @doc Takes a behaviour back to a restore point from before its loop, by discarding the stack. An exception
%% would make the engine call `terminate' and report a crash.
-spec escape() -> no_return().
escape() ->
    rewind_role:resign(receiver),
    _ = rewind_context:forget_all(),
    self() ! {?WAKE, ?MODULE},
    proc_lib:hibernate(?MODULE, wake, [land]).

-spec sleep(call()) -> no_return().
sleep({Library, _, _} = Call) ->
    _ = rewind_context:forget_all(),
    Parked = waker() =:= none andalso rewind_engine:block(idle, ?WAKE),
    _ = Parked orelse (self() ! {?WAKE, ?MODULE}),
    Library:hibernate(?MODULE, wake, [{Call, Parked}]).

-spec wake({call(), Parked :: boolean()} | land) -> term().
wake(land) ->
    unpark(false),
    rewind_driver:run(bottom, fun(_) -> exit(?SIGNAL) end);
wake({Call, Parked}) ->
    unpark(Parked),
    rewind_driver:run(bottom, fun(Place) -> look(Call, Place) end).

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
    rewind_sync:catch_up(),
    case is_empty() andalso waker() of
        none when Arguments =:= [] ->
            _ = doze(Call, idle),
            look(Call, Place);
        none ->
            sleep(Call);
        #post{id = Id} = Post ->
            Offer = if Place#place.resumable -> resumable; true -> not_resumable end,
            Again = fun(Back) -> look(Call, Back) end,
            case rewind_sync:step(fun() -> rewind_engine:observe(Id, Offer) end) of
                {ok, Point} ->
                    _ = Point =:= none orelse rewind_history:add_point(Point, Place, Again, none),
                    case rewind_mailbox:is_visible(Post) of
                        true -> awake(Arguments);
                        %% An exit signal takes effect in a receive that nothing matches.
                        false ->
                            rewind_stack:bind(fun() -> rewind_receive:wait(none, 0) end, fun(_) -> Again(Place) end)
                    end;
                {wait, Segment} ->
                    _ = doze(Call, Segment),
                    look(Call, Place);
                _ ->
                    rewind_stash:forget(Post),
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

-spec waker() -> rewind_mailbox:item() | none.
waker() ->
    case lists:search(fun rewind_mailbox:is_visible/1, rewind_stash:items()) of
        {value, Item} -> Item;
        false -> rewind_stash:fatal_signal()
    end.
