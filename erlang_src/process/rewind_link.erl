%% @private
%% @doc Links. They are always real. A speculative end reaches a linked process as a post.
-module(rewind_link).

-export([link/2, unlink/2, note_options/2]).
-export([signals/3, is_trapped/1, fatal/1, fatal_in_call/0, heed/0, fired/1, sever/1, restore/1]).

-include("../rewind_runtime.hrl").

%% Dictionary key, during a rollback: how each link that it has touched was before.
-define(RELINKS, '$rewind_relinks').
%% Dictionary key: the options of the links that have any, which the VM does not tell.
-define(OPTIONS, '$rewind_link_options').

%% Not linked, or linked with these options.
-type was() :: false | list().

-spec link(rewind_effects:site(), {erlang, link, [term(), ...]}) -> true.
link(Site, {erlang, link, [Other | Rest] = Arguments}) ->
    Options = lists:last([[] | Rest]),
    Speculative = rewind_effects:begin_shared_change(),
    _ = Speculative andalso rewind_known_options:check(Site, {erlang, link, 2}, Options),
    case Speculative andalso rewind_ended:has_ended(Other) of
        true ->
            _ = traps_exits() orelse error(noproc, [Other]),
            _ = rewind_send:send(self(), {'EXIT', Other, noproc}),
            true;
        false ->
            IsNew = Speculative andalso not is_linked(Other),
            Before = options(Other),
            make(Arguments),
            note_options(Other, Options),
            _ = Speculative andalso not IsNew andalso Before =/= Options andalso relink_on_undo(Other, Before),
            _ = IsNew andalso begin
                rewind_history:add_effect(fun() -> sever(Other) end, none),
                rewind_monitor:watch_ended(Other, fun(Id) -> signals(Id, Other, noproc) end)
            end,
            true
    end.

-spec make([term(), ...]) -> true.
make([Other]) -> link(Other);
make(Arguments) -> apply(erlang, link, Arguments).

-spec options(term()) -> list().
options(Other) ->
    case get(?OPTIONS) of
        #{Other := Options} -> Options;
        _ -> []
    end.

%% @doc Notes the options of a link that has just been made.
-spec note_options(pid() | port(), list()) -> ok.
note_options(Other, Options) ->
    _ =
        case {get(?OPTIONS), Options} of
            {undefined, []} -> ok;
            {undefined, _} -> put(?OPTIONS, #{Other => Options});
            {Notes, []} -> put(?OPTIONS, maps:remove(Other, Notes));
            {Notes, _} -> put(?OPTIONS, (sweep(Notes))#{Other => Options})
        end,
    ok.

%% Nothing says when a link ends, so the notes are checked against the VM as they double.
-spec sweep(Notes) -> Notes when Notes :: #{pid() | port() => list()}.
sweep(Notes) when map_size(Notes) band (map_size(Notes) - 1) =:= 0 ->
    maps:with(element(2, process_info(self(), links)), Notes);
sweep(Notes) ->
    Notes.

-spec unlink(rewind_effects:site(), pid() | port()) -> true.
unlink(_, Other) ->
    _ = rewind_effects:begin_shared_change() andalso is_linked(Other) andalso begin
        %% The signal of an end that the process knows of has arrived, and its message stays.
        _ = [
            rewind_send:send(self(), {'EXIT', Other, Reason})
         || #{Other := {_, Reason}} <- [(rewind_state:read())#state.ended], rewind_ended:is_known(Other), traps_exits()
        ],
        relink_on_undo(Other, options(Other))
    end,
    note_options(Other, []),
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

%% @doc The same while it waits for a reply. An owner gets that first: if the call fails for the same
%% end, its rollback saves it.
-spec fatal_in_call() -> #post{} | none.
fatal_in_call() ->
    case rewind_state:read() of
        #state{opened = false, transactions = []} = State -> fatal(State);
        #state{} -> none
    end.

%% @doc Lets that signal take effect in a speculative process, outside a receive.
-spec heed() -> ok.
heed() ->
    case fatal(rewind_state:read()) of
        none ->
            ok;
        #post{message = {_, _, Reason}} = Post ->
            case rewind_mailbox:join(Post, first) of
                consumed -> rewind_ending:die(Reason);
                retry -> heed();
                {wait, _} -> ok
            end
    end.

%% @doc The process has had the speculative signal, so it must not get the real one.
-spec fired(pid()) -> ok.
fired(From) ->
    _ = cut(From) =:= unknown andalso
        receive
            {'EXIT', From, _} -> ok
        after 0 -> ok
        end,
    relink_on_undo(From, options(From)),
    rewind_ended:seen(From).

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
    case is_pid(Other) andalso node(Other) =:= node() andalso is_process_alive(Other) of
        true -> alive;
        false -> unknown
    end.

%% Not at once: the link may be an undone one too, and the other end about to be killed.
-spec relink_on_undo(pid() | port(), Options :: list()) -> ok.
relink_on_undo(Other, Options) ->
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
restore(Other, false) -> rewind_ending:once_back(fun() -> unlink_again(Other) end);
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
