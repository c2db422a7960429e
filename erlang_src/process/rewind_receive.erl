%% @private
%% @doc The instrumented `receive'. An idle process parks and runs the original receive; any other
%% comes here with the patterns as a fun.
-module(rewind_receive).

-export([park/2, got/1, expired/0, slow/3, woken/4]).
-export([wait/2, sleep/2, deadline/1, remaining/1, introduce/0]).
-export_type([deadline/0]).

-include("../rewind_runtime.hrl").

-type deadline() :: infinity | now | integer().

-record(wait, {
    site :: rewind_effects:site(),
    match :: rewind_mailbox:match(),
    timeout :: timeout(),
    deadline :: deadline(),
    place = unknown :: #place{} | unknown,
    deadlocks = 0 :: non_neg_integer()
}).

-compile({inline, [deadline/1]}).

-define(IS_TIMEOUT(T), (T =:= infinity orelse (is_integer(T) andalso T >= 0 andalso T =< 16#FFFFFFFF))).

%% @doc Gives `slow', or parks the process and gives the deadline.
-spec park(Key :: reference() | ?WAKE, term()) -> slow | deadline().
park(Key, Timeout) when ?IS_TIMEOUT(Timeout) ->
    case get(?STATE) =:= undefined andalso get(?RECEIVER) of
        false ->
            slow;
        undefined ->
            park_first(Key, Timeout);
        Handle ->
            case rewind_nif:park(Handle, Key) of
                true -> deadline(Timeout);
                false -> slow
            end
    end;
park(_, _) ->
    slow.

-spec park_first(reference() | ?WAKE, timeout()) -> slow | deadline().
park_first(Key, Timeout) ->
    case get(?GAP) of
        undefined ->
            introduce(),
            park(Key, Timeout);
        _ when is_reference(Key) ->
            case rewind_nif:park(rewind_engine:handle(), Key) of
                true -> deadline(Timeout);
                false -> slow
            end;
        _ ->
            %% The original receive would take a behaviour's wake-ups out of their place.
            slow
    end.

%% An uninstrumented behaviour that receives in a library call is still an outsider to its callers.
-spec introduce() -> ok.
introduce() ->
    case get(?RECEIVER) =:= undefined andalso get(?GAP) =:= undefined of
        true ->
            _ = rewind_callee:is_behaviour(self()) orelse rewind_engine:run({role, receiver}),
            put(?RECEIVER, rewind_engine:handle()),
            ok;
        false ->
            ok
    end.

-spec got(Message) -> Message.
got(Message) ->
    rewind_engine:unpark(),
    Message.

-spec expired() -> ?TIMEOUT.
expired() ->
    rewind_engine:unpark(),
    ?TIMEOUT.

-spec slow(rewind_effects:site(), rewind_mailbox:match(), term()) -> term().
slow(Site, Match, Timeout) when ?IS_TIMEOUT(Timeout) ->
    introduce(),
    case Timeout =:= 0 andalso rewind_poll:finds_nothing(Match) of
        true ->
            ?TIMEOUT;
        false ->
            rewind_history:guard(),
            look(#wait{site = Site, match = Match, timeout = Timeout, deadline = deadline(Timeout)})
    end;
slow(Site, Match, _) ->
    %% As in a plain receive, a bad timeout is an error only if nothing matches.
    then(slow(Site, Match, 0), fun
        (?TIMEOUT) -> error(timeout_value);
        (Message) -> Message
    end).

-spec then(term(), fun((term()) -> term())) -> term().
then(?UNWIND, Next) -> rewind_stack:push(Next);
then(Value, Next) -> Next(Value).

-spec woken(rewind_effects:site(), rewind_mailbox:match(), timeout(), deadline()) -> term().
woken(Site, Match, Timeout, Deadline) ->
    _ = rewind_nif:unpark(get(?HANDLE)),
    again(#wait{site = Site, match = Match, timeout = Timeout, deadline = Deadline}).

%% @doc A receive for callers that may be uninstrumented. Gives the message or ?TIMEOUT.
-spec wait(rewind_mailbox:match(), term()) -> term().
wait(Match, Timeout) ->
    case slow({?MODULE, wait, 2, 0}, Match, Timeout) of
        ?UNWIND -> rewind_stack:unwind();
        Result -> Result
    end.

%% @doc `timer:sleep/1', from which a rollback can wake the process.
-spec sleep(rewind_effects:site(), timeout()) -> ok.
sleep(_, Timeout) when ?IS_TIMEOUT(Timeout) ->
    case get(?STATE) of
        undefined -> timer:sleep(Timeout);
        _ -> rewind_stack:bind(fun() -> wait(none, Timeout) end, fun(_) -> ok end)
    end;
sleep(_, Timeout) ->
    timer:sleep(Timeout).

-spec deadline(timeout()) -> deadline().
deadline(infinity) -> infinity;
deadline(0) -> now;
deadline(Timeout) -> erlang:monotonic_time(millisecond) + Timeout + 1.

-spec remaining(deadline()) -> timeout().
remaining(infinity) -> infinity;
remaining(now) -> 0;
remaining(Deadline) -> min(16#FFFFFFFF, max(0, Deadline - erlang:monotonic_time(millisecond))).

-spec again(#wait{}) -> term().
again(Wait) ->
    rewind_history:sync(),
    look(Wait).

-spec look(#wait{}) -> term().
look(#wait{match = none} = Wait) ->
    idle(Wait, idle, 0);
look(#wait{match = Match} = Wait) ->
    case rewind_state:read() of
        #state{untracked = true} = State -> look_untracked(Wait, State);
        State -> look(Wait, State, find(Match, State#state.stash, State, true, 0))
    end.

-spec look(#wait{}, #state{}, found()) -> term().
look(Wait, #state{stash = Stash}, {#bare{unread = true, message = {'$gen_call', _, _}} = Call, Index}) ->
    {Before, [_ | After]} = lists:split(Index, Stash),
    {Items, Rest} = rewind_tracking:admit(Call, After),
    rewind_state:write((rewind_state:read())#state{stash = Before ++ Items ++ Rest}),
    look(Wait);
look(#wait{site = Site, match = Match}, State, {#bare{message = Message} = Bare, Index}) ->
    Position = rewind_redelivery:position(Index, 0, Match, []),
    rewind_state:write(State#state{stash = delete_at(Index, State#state.stash)}),
    rewind_mailbox:consume_bare(Bare, Position),
    ?RECORD(received(Site, Message)),
    Message;
look(#wait{match = Match} = Wait, #state{stash = Stash}, {#post{} = Post, Index}) ->
    take(Wait, Post, rewind_redelivery:position(Index, 0, Match, earlier(Post, lists:sublist(Stash, Index))));
look(#wait{match = Match} = Wait, #state{view = View} = State, {none, Stashed}) ->
    case find(Match, View, State, true, 0) of
        {none, _} ->
            case rewind_mailbox:scan(Match, {infinity, false}, 0) of
                {ok, Message, Skipped} -> received(Wait, Message, Stashed, Skipped);
                {timeout, _} -> idle(Wait, 'receive', Stashed)
            end;
        {#post{id = Id} = Post, Index} ->
            %% Real messages that were there before the post go first. Later ones must not starve it.
            {Upto, Backlog} = backlog(Id, State),
            case rewind_mailbox:scan(Match, {Backlog, false}, 0) of
                {ok, Message, Skipped} ->
                    rewind_state:write(State#state{backlog = {Upto, Backlog - 1}}),
                    received(Wait, Message, Stashed, Skipped);
                {timeout, Skipped} ->
                    Earlier = earlier(Post, State#state.stash ++ lists:sublist(View, Index)),
                    take(Wait, Post, rewind_redelivery:position(Stashed, min(Skipped, Backlog), Match, Earlier))
            end
    end.

%% Inside `rewind:irreversible/1' a receipt is for good, so only stable messages qualify.
-spec look_untracked(#wait{}, #state{}) -> term().
look_untracked(#wait{match = Match, deadline = Deadline}, #state{stash = Stash} = State) ->
    case find(Match, Stash, State, false, 0) of
        {#bare{message = Message}, Index} ->
            rewind_state:write(State#state{stash = delete_at(Index, Stash)}),
            Message;
        {none, _} ->
            case rewind_mailbox:scan(Match, {infinity, false}, remaining(Deadline)) of
                {ok, Message, _} -> Message;
                {timeout, _} -> ?TIMEOUT
            end
    end.

-type found() :: {#bare{} | #post{} | none, Index :: non_neg_integer()}.

-spec find(rewind_mailbox:match(), [#bare{} | #post{}], #state{}, Posts :: boolean(), non_neg_integer()) -> found().
find(_, [], _, _, Index) ->
    {none, Index};
find(Match, [Item | Items], State, Posts, Index) ->
    Eligible = Posts orelse is_record(Item, bare),
    case Eligible andalso rewind_mailbox:matches(Match, rewind_mailbox:message(Item)) andalso rewind_mailbox:is_visible(Item, State) of
        true -> {Item, Index};
        false -> find(Match, Items, State, Posts, Index + 1)
    end.

-spec delete_at(non_neg_integer(), [Item, ...]) -> [Item].
delete_at(0, [_ | Items]) -> Items;
delete_at(Index, [Item | Items]) -> [Item | delete_at(Index - 1, Items)].

-spec backlog(rewind_nif:post_id(), #state{}) -> {non_neg_integer(), non_neg_integer()}.
backlog(Id, #state{backlog = {Upto, _} = Backlog}) when Id =< Upto ->
    Backlog;
backlog(Id, #state{view = View}) ->
    case rewind_mailbox:inspect(message_queue_len) of
        0 -> {Id, 0};
        Length -> {lists:max([Other || #post{id = Other} <- View]), Length}
    end.

%% The messages of the same sender among the posts that a receive has skipped.
-spec earlier(#post{}, [#bare{} | #post{}]) -> [#post{}].
earlier(#post{from = From}, Skipped) ->
    [Post || #post{from = Sender, kind = direct} = Post <- Skipped, Sender =:= From].

%% A message is out of the real mailbox, but it may be speculative after all, or have come too early.
-spec received(#wait{}, term(), non_neg_integer(), non_neg_integer()) -> term().
received(#wait{site = Site, match = Match} = Wait, Message, Stashed, Skipped) ->
    Position = rewind_redelivery:position(Stashed, Skipped, Match, []),
    case {rewind_tracking:may_be_speculative(Message), rewind_last_words:overtaker(Message)} of
        {false, none} ->
            rewind_mailbox:consume_bare(#bare{message = Message}, Position),
            ?RECORD(received(Site, Message)),
            Message;
        {_, Dead} ->
            rewind_redelivery:put_back(#bare{message = Message, unread = true}, Position, #{}),
            rewind_history:sync(),
            rewind_last_words:put_first([Dead || is_pid(Dead)]),
            look(Wait)
    end.

-spec take(#wait{}, #post{}, rewind_redelivery:position()) -> term().
take(#wait{place = Place, match = Match} = Wait, #post{message = Message} = Post, Position) ->
    case rewind_mailbox:consume(Post, Position, Place, fun(Back) -> resume(Wait, Back) end, none) of
        retry ->
            look(Wait);
        needs_place ->
            rewind_stack:begin_capture(fun(Here) -> look(Wait#wait{place = Here}) end);
        {wait, Segment} ->
            #state{stash = Stash} = State = rewind_state:read(),
            case find(Match, Stash, State, false, 0) of
                {none, Stashed} -> block(Wait, Segment, Stashed);
                Found -> look(Wait, State, Found)
            end;
        _ ->
            ?RECORD(received(Wait#wait.site, Message)),
            case Post#post.kind =:= exit andalso process_info(self(), trap_exit) of
                {trap_exit, false} -> rewind_ending:die(element(3, Message));
                _ -> Message
            end
    end.

%% The timeout starts again, since the time in between has been undone.
-spec resume(#wait{}, #place{}) -> term().
resume(#wait{deadlocks = ?MAX_DEADLOCKS}, #place{cause = deadlock}) ->
    rewind_error:raise({rolled_back, deadlock});
resume(#wait{timeout = Timeout, deadlocks = Deadlocks} = Wait, #place{cause = Cause} = Place) ->
    Count = if Cause =:= deadlock -> Deadlocks + 1; true -> Deadlocks end,
    again(Wait#wait{deadline = deadline(Timeout), place = Place, deadlocks = Count}).

%% Nothing matches. An exit signal that is not trapped takes effect only now.
-spec idle(#wait{}, idle | 'receive', non_neg_integer()) -> term().
idle(Wait, Why, Stashed) ->
    case rewind_link:fatal(rewind_state:read()) of
        none -> block(Wait, Why, Stashed);
        Post -> take(Wait, Post, first)
    end.

-spec block(#wait{}, rewind_nif:why(), non_neg_integer()) -> term().
block(#wait{match = Match, deadline = Deadline} = Wait, Why, Stashed) ->
    Timeout = remaining(Deadline),
    %% A receive that does not wait is blocked on nobody.
    case rewind_engine:block(if Timeout =:= 0 -> idle; true -> Why end, ?WAKE) of
        false ->
            again(Wait);
        true ->
            case rewind_mailbox:scan(Match, {infinity, true}, Timeout) of
                {ok, Message, Skipped} ->
                    rewind_engine:unpark(),
                    received(Wait, Message, Stashed, Skipped);
                woken ->
                    _ = rewind_nif:unpark(get(?HANDLE)),
                    again(Wait);
                {timeout, _} ->
                    rewind_engine:unpark(),
                    rewind_history:sync(),
                    ?TIMEOUT
            end
    end.
