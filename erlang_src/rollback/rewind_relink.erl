%% @private
%% @doc Puts the links of a process back as they were.
-module(rewind_relink).

-export([fired/1, sever/1, on_undo/2, restore/1, make/1, ask_if_ended/1]).

-include("../rewind_runtime.hrl").

%% Not linked, or linked with these options.
-type was() :: false | list().

%% @doc The process has had the speculative signal, so it must not get the real one.
-spec fired(pid()) -> ok.
fired(From) ->
    _ = cut(From) =:= unknown andalso
        receive
            {'EXIT', From, _} -> ok
        after 0 -> ok
        end,
    on_undo(From, rewind_link_notes:options(From)).

%% @doc Undoes a link, and the message that it may have led to.
-spec sever(pid() | port()) -> ok.
sever(Other) ->
    note(Other, false),
    case cut(Other) of
        alive -> rewind_discard:about([{exit, Other}]);
        unknown -> rewind_discard:signal({exit, Other})
    end.

%% Only if the other may be dead can the link have led to a message.
-spec cut(pid() | port()) -> alive | unknown.
cut(Other) ->
    unlink(Other),
    case ?IS_LOCAL(Other) andalso is_process_alive(Other) of
        true -> alive;
        false -> unknown
    end.

%% @doc Links again if the present step is undone.
%% Not at once: the link may be an undone one too, and the other end about to be killed.
-spec on_undo(pid() | port(), Options :: list()) -> ok.
on_undo(Other, Options) ->
    rewind_history:add_effect(fun() -> note(Other, Options) end, none).

-spec note(pid() | port(), was()) -> ok.
note(Other, Was) ->
    put(?RELINKS, (case get(?RELINKS) of undefined -> #{}; Links -> Links end)#{Other => Was}),
    ok.

%% @doc Ends the undoing of effects, by making the links that were there before.
-spec restore(Vanished :: [pid()]) -> ok.
restore(Vanished) ->
    case erase(?RELINKS) of
        undefined -> ok;
        Links -> maps:foreach(fun restore/2, maps:without(Vanished, Links))
    end.

%% One that has had the signal of this process's end links again, not knowing whose step the link was.
-spec restore(pid() | port(), was()) -> term().
restore(Other, false) -> rewind_lifecycle:once_back(fun() -> unlink_again(Other) end);
restore(Other, Options) -> link_again(Other, Options).

%% A link is a signal, and `unlink/1' does nothing about one that has not been fetched.
-spec unlink_again(pid() | port()) -> true.
unlink_again(Other) ->
    _ = rewind_mailbox:inspect(message_queue_len),
    unlink(Other).

%% If the other has died meanwhile, its reason is no longer known. It may have been `normal', so a
%% process that does not trap exits is left alive.
-spec link_again(pid() | port(), Options :: list()) -> term().
link_again(Other, Options) ->
    try make([Other | [Options || Options =/= []]]) of
        %% It may have ended speculatively while there was no link to tell.
        true -> ask_if_ended(Other)
    catch
        error:noproc ->
            logger:warning(
                "a rollback of ~p could not restore its link to ~p, which has died meanwhile", [self(), Other]
            )
    end.

-spec make([term(), ...]) -> true.
make([Other]) -> link(Other);
make(Arguments) -> apply(erlang, link, Arguments).

%% @doc True if the process has ended speculatively, which the next sync then shows.
-spec ask_if_ended(term()) -> boolean().
ask_if_ended(Pid) ->
    %% The VM may hold a new link or monitor back. Asking for liveness delivers it, for an end that comes later.
    rewind_query:is_engaged(Pid) andalso is_process_alive(Pid) andalso rewind_engine:notice(Pid, self()) =:= true.
