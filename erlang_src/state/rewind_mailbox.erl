%% @private
%% @doc The mailbox as instrumented code sees it: the stash, then the real mailbox, then the view.
%% Each sender's messages are in order across the three, since its stable messages precede its
%% speculative ones.
-module(rewind_mailbox).

-export([update/3, consume/5, join/2, consume_bare/2, operation/1, forget/1, purge/1, flush/0, flush_ahead/1]).
-export([is_visible/2, matches/2, message/1, scan/3, inspect/1]).
-export_type([match/0]).

-include("../rewind_runtime.hrl").

-type match() :: fun((term()) -> boolean()) | none.

%% @doc Brings the view up to date with the engine.
-spec update(none | [rewind_nif:post_id()], [{rewind_nif:post_id(), pid() | rewind_nif:proxy(), direct | alias | notice, term()}], #state{}) ->
    #state{}.
update(none, [], State) ->
    State;
update(none, Fresh, #state{view = View} = State) ->
    {Posts, Updated} = lists:mapfoldl(fun reveal/2, State, Fresh),
    Revealed = lists:max([State#state.revealed | [Id || {Id, _, _, _} <- Fresh]]),
    Updated#state{view = View ++ lists:append(Posts), revealed = Revealed, postless = false};
update(_, Fresh, #state{postless = true} = State) ->
    update(none, Fresh, State);
update(_, Fresh, #state{stash = [], view = [], ended = Ended} = State) when map_size(Ended) =:= 0 ->
    update(none, Fresh, State);
update(Remaining, Fresh, #state{stash = Stash, view = View, ended = Ended} = State) ->
    Ids = maps:from_keys(Remaining, true),
    Remains = fun
        (#post{id = Id}) -> is_map_key(Id, Ids);
        (#bare{}) -> true
    end,
    update(none, Fresh, State#state{
        stash = lists:filter(Remains, Stash),
        view = lists:filter(Remains, View),
        postless = Remaining =:= [],
        ended = maps:filter(fun(_, {Id, _}) -> is_map_key(Id, Ids) end, Ended)
    }).

-spec reveal({rewind_nif:post_id(), term(), direct | alias | notice, term()}, #state{}) -> {[#post{}], #state{}}.
reveal({Id, From, direct, Message}, State) ->
    {[#post{id = Id, from = From, kind = direct, message = Message}], State};
reveal({Id, From, alias, {Alias, Message}}, State) ->
    {[#post{id = Id, from = From, kind = {alias, Alias}, message = Message}], State};
reveal({Id, Proxy, notice, {Names, Reason}}, State) when is_integer(Proxy) ->
    {Posts, Updated} = lists:mapfoldl(fun reveal/2, State, [{Id, Name, notice, Reason} || Name <- Names]),
    {lists:append(Posts), Updated};
reveal({_, From, notice, _}, #state{ended = Ended} = State) when is_map_key(From, Ended) ->
    {[], State};
reveal({Id, From, notice, Reason}, #state{ended = Ended} = State) ->
    Posts = rewind_link:signals(Id, From, Reason) ++ rewind_monitor:signals(Id, From, Reason),
    {Posts, State#state{ended = Ended#{From => {Id, Reason}}}}.

-spec matches(match(), term()) -> boolean().
matches(none, _) ->
    false;
matches(Match, Message) ->
    rewind_purge:check(Match),
    Match(Message).

-spec message(#bare{} | #post{}) -> term().
message(#bare{message = Message}) -> Message;
message(#post{message = Message}) -> Message.

%% @doc Whether a receive may have it. What is not visible stays until its fate is known.
-spec is_visible(#bare{} | #post{}, #state{}) -> boolean().
is_visible(#post{kind = direct}, _) -> true;
is_visible(#post{kind = exit, from = From}, _) -> rewind_link:is_trapped(From);
is_visible(#post{kind = {down, Ref}}, #state{masked = Masked}) -> not is_map_key(Ref, Masked) andalso rewind_monitor:is_active(Ref);
is_visible(#post{kind = {alias, Ref}, id = Id} = Post, State) ->
    case rewind_alias:admits(Ref, Id) of
        unknown -> is_visible(Post#post{kind = {down, Ref}}, State);
        Admitted -> Admitted
    end;
is_visible(#bare{message = ?TRACKED}, _) -> false;
is_visible(#bare{message = Message}, #state{masked = Masked}) -> not is_masked(Message, Masked).

-spec is_masked(term(), #{term() => true}) -> boolean().
is_masked({_, Monitor, Kind, _, _}, Masked) when Kind =:= process; Kind =:= port -> is_map_key(Monitor, Masked);
is_masked({[alias | Alias], _}, Masked) -> is_map_key(Alias, Masked);
is_masked({timeout, Timer, _}, Masked) -> is_map_key(Timer, Masked);
is_masked(_, _) -> false.

%% @doc A selective receive on the real mailbox, among its first `Limit' messages, that also says how
%% many it skipped. With `Parked' it ends at a wake-up too.
%%
%% `prim_eval' is what the shell receives with. No `receive' expression can count what it skips,
%% and taking those messages out would hide them from uninstrumented code.
-spec scan(match(), {Limit :: non_neg_integer() | infinity, Parked :: boolean()}, timeout()) ->
    {ok, term(), Skipped :: non_neg_integer()} | woken | {timeout, Skipped :: non_neg_integer()}.
scan(Match, {Limit, Parked}, Timeout) ->
    #state{masked = Masked} = rewind_state:read(),
    put(?SKIPPED, 0),
    Select = fun
        ({?WAKE, ?WAKE}) when Parked ->
            woken;
        ({?WAKE, _}) ->
            nomatch;
        (Message) ->
            Skipped = get(?SKIPPED),
            case Skipped < Limit andalso matches(Match, Message) andalso not is_masked(Message, Masked) of
                true ->
                    {ok, Message, Skipped};
                false ->
                    _ = rewind_redelivery:stays(Message) orelse put(?SKIPPED, Skipped + 1),
                    %% A map operation that fails in a guard leaves its argument as the process's last error, and
                    %% the collector would move that out of the skipped message. To catch an exception clears it.
                    try throw(nomatch) catch throw:Skip -> Skip end
            end
    end,
    %% Loads the modules that `Select' calls, since to load one is to receive.
    false = rewind_purge:is_purged(none) orelse rewind_redelivery:stays(none),
    Result = rewind_select:first(Select, Timeout),
    case {Result, erase(?SKIPPED)} of
        {timeout, Skipped} -> {timeout, Skipped};
        _ -> Result
    end.

%% @doc The real mailbox, or its length. `process_info' alone leaves out what has arrived since the
%% process last got to the end of a receive, so one comes first. It skips the older messages.
-spec inspect(messages) -> [term()]; (message_queue_len) -> non_neg_integer().
inspect(Item) ->
    Never = make_ref(),
    receive
        Never -> ok
    after 0 -> ok
    end,
    element(2, process_info(self(), Item)).

%% @doc Logs the receipt of a stable message that is already out of the mailbox.
-spec consume_bare(#bare{}, rewind_redelivery:position()) -> ok.
consume_bare(Bare, Position) ->
    rewind_history:add({received, Bare, Position}),
    case rewind_engine:run(receive_bare) of
        false -> ok;
        _ -> rewind_history:sync()
    end.

%% @doc Tries to consume a post. If that makes the place a restore point, `Action' goes on from it,
%% and `Drop' is its `drop'. With `none' for a position, the message is not received again.
-spec consume(#post{}, rewind_redelivery:position() | none, #place{} | unknown, rewind_stack:action(), none | fun(() -> term())) ->
    consumed | restore_point | needs_place | retry | {wait, rewind_nif:segment()}.
consume(#post{id = Id, kind = Kind} = Post, Position, Place, Action, Drop) ->
    case rewind_history:step({operation(Kind), Id, offer(Place)}) of
        {ok, none} ->
            consumed(Post, Position),
            consumed;
        {ok, Point} ->
            rewind_history:add_point(Point, Place, Action, Drop),
            consumed(Post, if Position =:= none -> first; true -> Position end),
            restore_point;
        gone ->
            forget(Post),
            rewind_history:sync(),
            retry;
        retry ->
            erlang:yield(),
            rewind_redelivery:give_way(Post),
            retry;
        Refusal ->
            Refusal
    end.

%% @doc The same, at a place that is not resumable.
-spec join(#post{}, rewind_redelivery:position() | none) -> consumed | retry | {wait, rewind_nif:segment()}.
join(Post, Position) ->
    consume(Post, Position, #place{context = bottom, frames = [], resumable = false}, fun(_) -> ok end, none).

%% @doc How the engine consumes a post of this kind.
-spec operation(term()) -> take | observe.
operation(direct) -> take;
operation({alias, _}) -> take;
operation(_) -> observe.

-spec offer(#place{} | unknown) -> unknown | resumable | not_resumable.
offer(unknown) -> unknown;
offer(#place{resumable = true}) -> resumable;
offer(#place{resumable = false}) -> not_resumable.

-spec consumed(#post{}, rewind_redelivery:position() | none) -> ok.
consumed(#post{kind = failed_call, from = From}, _) ->
    rewind_ended:seen(From);
consumed(Post, none) ->
    forget(Post);
consumed(#post{kind = Kind, from = From} = Post, Position) ->
    forget(Post),
    rewind_history:add({received, Post, Position}),
    case Kind of
        exit -> rewind_link:fired(From);
        {down, Monitor} -> rewind_monitor:fired(Monitor), rewind_ended:seen(From);
        {alias, Alias} -> rewind_monitor:answered(Alias), rewind_heir:inherit(Alias, Post#post.message);
        direct -> ok
    end.

-spec forget(#post{}) -> ok.
forget(#post{kind = failed_call, from = From}) ->
    #state{ended = Ended} = State = rewind_state:read(),
    rewind_state:write(State#state{ended = maps:remove(From, Ended)});
forget(#post{id = Id, kind = Kind}) ->
    #state{stash = Stash, view = View} = State = rewind_state:read(),
    case without(Id, Kind, Stash, []) of
        none when View =:= [] -> ok;
        none -> rewind_state:write(State#state{view = case without(Id, Kind, View, []) of none -> View; Rest -> Rest end});
        Rest -> rewind_state:write(State#state{stash = Rest})
    end.

-spec without(rewind_nif:post_id(), term(), [Item], [Item]) -> [Item] | none.
without(_, _, [], _) -> none;
without(Id, Kind, [#post{id = Id, kind = Kind} | Items], Before) -> lists:reverse(Before, Items);
without(Id, Kind, [Item | Items], Before) -> without(Id, Kind, Items, [Item | Before]).

%% @doc Drops the stashed stable messages that match. For the consequences of an undone step.
-spec purge(match()) -> ok.
purge(Match) ->
    case get(?STATE) of
        #state{stash = [_ | _] = Stash} = State ->
            rewind_state:write(State#state{stash = [Item || Item <- Stash, not (is_record(Item, bare) andalso matches(Match, message(Item)))]});
        _ ->
            ok
    end.

%% @doc Empties the stash for code that cannot see it. Posts stay with the engine.
-spec flush() -> ok.
flush() ->
    case get(?STATE) of
        #state{stash = [_ | _] = Stash, view = View} = State ->
            _ = [self() ! Message || #bare{message = Message} <- Stash, Message =/= ?TRACKED],
            rewind_state:release(State#state{stash = [], view = [Post || #post{} = Post <- Stash] ++ View, backlog = {0, 0}});
        _ ->
            ok
    end.

%% @doc Puts a message at the head of the real mailbox, with the stash behind it. Only a message
%% that arrives meanwhile can get ahead.
-spec flush_ahead(term()) -> ok.
flush_ahead(Message) ->
    #state{stash = Stash} = State = rewind_state:read(),
    rewind_state:write(State#state{stash = [#bare{message = Message} | Stash] ++ rewind_redelivery:drain()}),
    flush().
