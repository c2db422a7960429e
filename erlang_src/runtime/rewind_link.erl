%% @private
%% @doc Links. They are always real. A speculative end reaches a linked process as a post.
-module(rewind_link).

-export([link/2, unlink/2]).
-export([signals/3, is_trapped/1, fatal/1, fired/1, sever/1, restore/1]).

-include("../rewind_runtime.hrl").

%% Dictionary key, during a rollback: the links to make again.
-define(RELINKS, '$rewind_relinks').

-spec link(rewind_effects:site(), pid() | port()) -> true.
link(_, Other) ->
    case rewind_effects:begin_change() andalso not is_linked(Other) of
        false ->
            link(Other);
        true ->
            link(Other),
            rewind_history:add_effect(fun() -> sever(Other) end, none),
            rewind_monitor:watch_ended(Other, fun(Id) -> signals(Id, Other, noproc) end),
            true
    end.

-spec unlink(rewind_effects:site(), pid() | port()) -> true.
unlink(_, Other) ->
    _ = rewind_effects:begin_change() andalso is_linked(Other) andalso rewind_history:add_effect(fun() -> relink(Other) end, none),
    unlink(Other).

%% @doc What the end of `From' means to a link, should there be one.
-spec signals(rewind_nif:post_id(), pid() | {atom(), node()}, term()) -> [#post{}].
signals(Id, From, Reason) ->
    [#post{id = Id, from = From, kind = exit, message = {'EXIT', From, Reason}} || is_linked(From)].

%% @doc Whether an exit signal of `From' is a message now.
-spec is_trapped(pid()) -> boolean().
is_trapped(From) ->
    traps_exits() andalso is_linked(From).

%% @doc The speculative exit signal that ends this process, if there is one.
-spec fatal(#state{}) -> #post{} | none.
fatal(#state{ended = Ended}) when map_size(Ended) =:= 0 ->
    none;
fatal(#state{stash = Stash, view = View}) ->
    Signals = [Post || not traps_exits(), #post{kind = exit, message = {_, _, Reason}} = Post <- Stash ++ View, Reason =/= normal],
    case lists:search(fun(#post{from = From}) -> is_linked(From) end, Signals) of
        {value, Post} -> Post;
        false -> none
    end.

%% @doc The process has had the speculative signal, so it must not get the real one.
-spec fired(pid()) -> ok.
fired(From) ->
    _ = cut(From) =:= unknown andalso
        receive
            {'EXIT', From, _} -> ok
        after 0 -> ok
        end,
    rewind_history:add_effect(fun() -> relink(From) end, none).

%% @doc Undoes a link, and the message that it may have led to.
-spec sever(pid() | port()) -> ok.
sever(Other) ->
    _ = [put(?RELINKS, maps:remove(Other, Links)) || #{} = Links <- [get(?RELINKS)]],
    case cut(Other) of
        alive -> rewind_discard:about([{exit, Other}]);
        unknown -> rewind_discard:signal({exit, Other})
    end.

%% Only if the other may be dead can the link have led to a message.
-spec cut(pid() | port()) -> alive | unknown.
cut(Other) ->
    unlink(Other),
    case is_pid(Other) andalso node(Other) =:= node() andalso is_process_alive(Other) of
        true -> alive;
        false -> unknown
    end.

%% Not at once: the link may be an undone one too, and the other end about to be killed.
-spec relink(pid() | port()) -> term().
relink(Other) ->
    put(?RELINKS, case get(?RELINKS) of undefined -> #{Other => true}; Links -> Links#{Other => true} end).

%% @doc Ends the undoing of effects, by making the links that were there before.
-spec restore(Vanished :: [pid()]) -> ok.
restore(Vanished) ->
    case erase(?RELINKS) of
        undefined -> ok;
        Links -> lists:foreach(fun link_again/1, maps:keys(maps:without(Vanished, Links)))
    end.

%% If the other has died meanwhile, its reason is no longer known. It may have been `normal', so a
%% process that does not trap exits is left alive.
-spec link_again(pid() | port()) -> term().
link_again(Other) ->
    try link(Other) of
        %% It may have ended speculatively while there was no link to tell.
        true -> rewind_monitor:ask_if_ended(Other)
    catch
        error:noproc -> logger:warning("a rollback of ~p could not restore its link to ~p, which has died meanwhile", [self(), Other])
    end.

-spec traps_exits() -> boolean().
traps_exits() ->
    process_info(self(), trap_exit) =:= {trap_exit, true}.

%% Asks the other end where it can, since one process may have very many links.
-spec is_linked(term()) -> boolean().
is_linked(Other) ->
    case is_pid(Other) andalso node(Other) =:= node() andalso process_info(Other, links) of
        {links, Links} -> lists:member(self(), Links);
        _ -> lists:member(Other, element(2, process_info(self(), links)))
    end.
