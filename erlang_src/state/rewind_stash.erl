%% @private
%% @doc The messages that a process has outside its real mailbox: the stash ahead of it, and the view behind it.
-module(rewind_stash).

-export([stash/0, view/0, items/0, is_empty/0, end_of/1, fatal_signal/0, fatal_signal/1, last_revealed/0, backlog/1]).
-export([update/2, expect_posts/0, note_wake_up/1, make_due/1, add_signals/2, set_backlog/1]).
-export([set_stash/1, set_view/1, reorder/2, append/1, delete_at/1, forget/1, purge/1, flush/0, flush_ahead/1]).
-export_type([t/0]).

-include("../rewind_runtime.hrl").
-include("rewind_state.hrl").

-type item() :: rewind_mailbox:item().
%% How many real messages are older than the posts up to this id.
-type backlog() :: {Upto :: non_neg_integer(), non_neg_integer()}.

-record(kept, {
    %% What is received ahead of the real mailbox: messages whose receipt was undone.
    stash = [] :: [item()],
    %% What is received behind the real mailbox: the posts that the engine has revealed.
    view = [] :: [#post{}],
    %% The greatest id that has been in the view, and that a behaviour has had a wake-up for.
    revealed = 0 :: non_neg_integer(),
    woken = 0 :: non_neg_integer(),
    %% Known to have no post in either, so that a sync need not go through a long stash.
    postless = false :: boolean(),
    backlog = {0, 0} :: backlog(),
    %% The processes that it knows to have ended speculatively.
    ended = #{} :: #{pid() | {atom(), node()} => {rewind_engine:post_id(), Reason :: term()}}
}).
-opaque t() :: #kept{}.

-compile({inline, [read/0, write/1]}).

-spec stash() -> [item()].
stash() -> (read())#kept.stash.

-spec view() -> [#post{}].
view() -> (read())#kept.view.

-spec items() -> [item()].
items() -> stash() ++ view().

-spec is_empty() -> boolean().
is_empty() ->
    #kept{stash = Stash, view = View, ended = Ended} = read(),
    Stash =:= [] andalso View =:= [] andalso map_size(Ended) =:= 0.

%% @doc The notice of a speculative end, if the process has had one.
-spec end_of(term()) -> {rewind_engine:post_id(), Reason :: term()} | none.
end_of(Process) -> maps:get(Process, (read())#kept.ended, none).

-spec last_revealed() -> non_neg_integer().
last_revealed() -> (read())#kept.revealed.

%% @doc The speculative exit signal that ends this process, if there is one.
-spec fatal_signal() -> #post{} | none.
fatal_signal() ->
    case read() of
        #kept{ended = Ended} when map_size(Ended) =:= 0 -> none;
        #kept{stash = Stash, view = View} -> fatal_signal(Stash ++ View)
    end.

-spec fatal_signal([item()]) -> #post{} | none.
fatal_signal(Items) ->
    Exposed = map_size((read())#kept.ended) > 0 andalso not rewind_link_notes:traps_exits(),
    Signals = [Post || Exposed, #post{kind = exit, message = {_, _, Reason}} = Post <- Items, Reason =/= normal],
    case lists:search(fun(#post{from = From}) -> rewind_link_notes:is_linked(From) end, Signals) of
        {value, Post} -> Post;
        false -> none
    end.

-spec backlog(rewind_engine:post_id()) -> backlog().
backlog(Id) ->
    #kept{backlog = {Upto, _} = Known, view = View} = read(),
    case Id > Upto andalso rewind_mailbox:inspect(message_queue_len) of
        false -> Known;
        0 -> {Id, 0};
        Length -> {lists:max([Other || #post{id = Other} <- View]), Length}
    end.

-spec set_backlog(backlog()) -> ok.
set_backlog(Backlog) -> write((read())#kept{backlog = Backlog}).

%% @doc Brings the view up to date with the engine.
-spec update(Remaining :: none | [rewind_engine:post_id()], Fresh :: [rewind_engine:post()]) -> ok.
update(Remaining, Fresh) ->
    case ?PIECE(stash, undefined) of
        undefined when Fresh =:= [] -> ok;
        _ -> write(update(Remaining, Fresh, read()))
    end.

-spec update(none | [rewind_engine:post_id()], [rewind_engine:post()], #kept{}) -> #kept{}.
update(none, [], Kept) ->
    Kept;
update(none, Fresh, #kept{view = View} = Kept) ->
    {Posts, Updated} = lists:mapfoldl(fun reveal/2, Kept, Fresh),
    Revealed = lists:max([Kept#kept.revealed | [Id || {Id, _, _, _} <- Fresh]]),
    Updated#kept{view = View ++ lists:append(Posts), revealed = Revealed, postless = false};
update(_, Fresh, #kept{postless = true} = Kept) ->
    update(none, Fresh, Kept);
update(_, Fresh, #kept{stash = [], view = [], ended = Ended} = Kept) when map_size(Ended) =:= 0 ->
    update(none, Fresh, Kept);
update(Remaining, Fresh, #kept{stash = Stash, view = View, ended = Ended} = Kept) ->
    Ids = maps:from_keys(Remaining, true),
    Remains = fun
        (#post{id = Id}) -> is_map_key(Id, Ids);
        (_) -> true
    end,
    update(none, Fresh, Kept#kept{
        stash = lists:filter(Remains, Stash),
        view = lists:filter(Remains, View),
        postless = Remaining =:= [],
        ended = maps:filter(fun(_, {Id, _}) -> is_map_key(Id, Ids) end, Ended)
    }).

-spec reveal({rewind_engine:post_id(), term(), direct | alias | notice, term()}, #kept{}) -> {[#post{}], #kept{}}.
reveal({Id, From, direct, Message}, Kept) ->
    {[#post{id = Id, from = From, kind = direct, message = Message}], Kept};
reveal({Id, From, alias, {Alias, Message}}, Kept) ->
    {[#post{id = Id, from = From, kind = {alias, Alias}, message = Message}], Kept};
reveal({Id, Proxy, notice, {Names, Reason}}, Kept) when is_integer(Proxy) ->
    {Posts, Updated} = lists:mapfoldl(fun reveal/2, Kept, [{Id, Name, notice, Reason} || Name <- Names]),
    {lists:append(Posts), Updated};
reveal({_, From, notice, _}, #kept{ended = Ended} = Kept) when is_map_key(From, Ended) ->
    {[], Kept};
reveal({Id, From, notice, Reason}, #kept{ended = Ended} = Kept) ->
    Posts = rewind_link_notes:signals(Id, From, Reason) ++ rewind_monitor_notes:signals(Id, From, Reason),
    {Posts, Kept#kept{ended = Ended#{From => {Id, Reason}}}}.

%% @doc Must precede any putting of a post in the stash or the view, other than by `update/2'.
-spec expect_posts() -> ok.
expect_posts() -> write((read())#kept{postless = false}).

-spec note_wake_up(rewind_engine:post_id()) -> ok.
note_wake_up(Id) ->
    #kept{woken = Woken} = Kept = read(),
    write(Kept#kept{woken = max(Id, Woken)}).

%% @doc Moves the posts up to this one to the stash. A post's wake-up is behind every bare message that its
%% sender sent before it.
-spec make_due(non_neg_integer()) -> ok.
make_due(Upto) ->
    #kept{stash = Stash, view = View, woken = Before} = Kept = read(),
    %% From the first post whose wake-up is still to come, the rest can wait for that.
    Woken = max(Before, Upto),
    {Front, Rest} = lists:splitwith(fun(#post{id = Id}) -> Id =< Woken end, View),
    {Due, Later} = lists:partition(fun(#post{id = Id}) -> Id =< Upto end, Front),
    write(Kept#kept{stash = Stash ++ Due, view = Later ++ Rest, woken = Woken}).

%% @doc If the process is known to have ended, puts the signals of a new link or monitor on it in the view.
-spec add_signals(term(), fun((rewind_engine:post_id()) -> [#post{}])) -> ok.
add_signals(Process, Signals) ->
    case end_of(Process) of
        {Id, _} ->
            Posts = Signals(Id),
            IsReplaced = fun(Old) -> lists:any(fun(New) -> New#post{message = Old#post.message} =:= Old end, Posts) end,
            set_view([Post || Post <- view(), not IsReplaced(Post)] ++ Posts);
        none ->
            ok
    end.

-spec set_stash([item()]) -> ok.
set_stash(Stash) -> write((read())#kept{stash = Stash}).

-spec set_view([#post{}]) -> ok.
set_view(View) -> write((read())#kept{view = View}).

%% @doc Sets both, after messages have moved into or out of the real mailbox.
-spec reorder(Stash :: [item()], View :: [#post{}]) -> ok.
reorder(Stash, View) -> write((read())#kept{stash = Stash, view = View, backlog = {0, 0}}).

-spec append([item()]) -> ok.
append(Items) -> set_stash(stash() ++ Items).

-spec delete_at(non_neg_integer()) -> ok.
delete_at(Index) -> set_stash(delete_at(Index, stash())).

-spec delete_at(non_neg_integer(), [Item, ...]) -> [Item].
delete_at(0, [_ | Items]) -> Items;
delete_at(Index, [Item | Items]) -> [Item | delete_at(Index - 1, Items)].

-spec forget(#post{}) -> ok.
forget(#post{kind = failed_call, from = From}) ->
    #kept{ended = Ended} = Kept = read(),
    write(Kept#kept{ended = maps:remove(From, Ended)});
forget(#post{id = Id, kind = Kind}) ->
    #kept{stash = Stash, view = View} = read(),
    case without(Id, Kind, Stash, []) of
        none when View =:= [] -> ok;
        none -> set_view(case without(Id, Kind, View, []) of none -> View; Rest -> Rest end);
        Rest -> set_stash(Rest)
    end.

-spec without(rewind_engine:post_id(), term(), [Item], [Item]) -> [Item] | none.
without(_, _, [], _) -> none;
without(Id, Kind, [#post{id = Id, kind = Kind} | Items], Before) -> lists:reverse(Before, Items);
without(Id, Kind, [Item | Items], Before) -> without(Id, Kind, Items, [Item | Before]).

%% @doc Drops the stashed stable messages that match. For the consequences of an undone step.
-spec purge(fun((term()) -> boolean())) -> ok.
purge(Match) ->
    case stash() of
        [] -> ok;
        Stash -> set_stash([Item || Item <- Stash, not (is_record(Item, bare) andalso Match(Item#bare.message))])
    end.

%% @doc Empties the stash for code that cannot see it. Posts stay with the engine.
-spec flush() -> ok.
flush() ->
    Stash = stash(),
    _ = [self() ! Message || #bare{message = Message} <- Stash],
    reorder([], [Post || #post{} = Post <- Stash] ++ view()).

%% @doc Puts a message at the head of the real mailbox, with the stash behind it. Only a message
%% that arrives meanwhile can get ahead.
-spec flush_ahead(term()) -> ok.
flush_ahead(Message) ->
    set_stash([#bare{message = Message} | stash()] ++ rewind_mailbox:drain()),
    flush().

-spec read() -> #kept{}.
read() -> ?PIECE(stash, #kept{}).

-spec write(#kept{}) -> ok.
write(Kept) -> rewind_state:set_stash(Kept).
