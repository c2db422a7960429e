%% @private
%% @doc The instrumented `receive'. An idle process parks and runs the original receive; any other
%% comes here with the patterns as a fun.
-module(rewind_receive).

-export([park/2, got/1, expired/0, slow/3, woken/4]).
-export([wait/2, sleep/2, introduce/0]).

-include("../rewind_runtime.hrl").

-type deadline() :: rewind_deadline:t().

-record(wait, {
    site :: rewind_effects:site(),
    match :: rewind_mailbox:match(),
    timeout :: timeout(),
    deadline :: deadline(),
    place = unknown :: #place{} | unknown,
    deadlocks = 0 :: non_neg_integer()
}).

%% @doc Gives `slow', or parks the process and gives the deadline.
-spec park(Key :: reference() | ?WAKE, term()) -> slow | deadline().
park(Key, Timeout) when ?IS_TIMEOUT(Timeout) ->
    case ?IS_IDLE andalso rewind_engine:park_receiver(Key) of
        true when Timeout =:= infinity -> infinity;
        true -> rewind_deadline:from_now(Timeout);
        false -> slow;
        unknown -> park_first(Key, Timeout)
    end;
park(_, _) ->
    slow.

-spec park_first(reference() | ?WAKE, timeout()) -> slow | deadline().
park_first(Key, Timeout) ->
    case rewind_role:is_behaviour() of
        false ->
            introduce(),
            park(Key, Timeout);
        _ when is_reference(Key) ->
            case rewind_engine:park(Key) of
                true -> rewind_deadline:from_now(Timeout);
                false -> slow
            end;
        _ ->
            %% The original receive would take a behaviour's wake-ups out of their place.
            slow
    end.

%% An uninstrumented behaviour that receives in a library call is still an outsider to its callers.
-spec introduce() -> ok.
introduce() ->
    _ = rewind_engine:is_introduced() orelse rewind_role:is_behaviour() orelse begin
        _ = rewind_callee:is_behaviour(self()) orelse rewind_engine:set_role(receiver),
        rewind_engine:set_introduced(true)
    end,
    ok.

-spec got(Message) -> Message.
got(Message) ->
    rewind_engine:unpark(Message).

-spec expired() -> ?TIMEOUT.
expired() ->
    rewind_engine:unpark(?TIMEOUT).

-spec slow(rewind_effects:site(), rewind_mailbox:match(), term()) -> term().
slow(Site, Match, Timeout) when ?IS_TIMEOUT(Timeout) ->
    introduce(),
    case Timeout =:= 0 andalso rewind_poll:finds_nothing(Match) of
        true ->
            ?TIMEOUT;
        false ->
            rewind_sync:guard(),
            look(#wait{site = Site, match = Match, timeout = Timeout, deadline = rewind_deadline:from_now(Timeout)})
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
    _ = rewind_engine:woken(),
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
    case ?IS_IDLE of
        true -> timer:sleep(Timeout);
        false -> rewind_stack:bind(fun() -> wait(none, Timeout) end, fun(_) -> ok end)
    end;
sleep(_, Timeout) ->
    timer:sleep(Timeout).

-spec again(#wait{}) -> term().
again(Wait) ->
    rewind_sync:catch_up(),
    look(Wait).

-spec look(#wait{}) -> term().
look(#wait{match = none} = Wait) ->
    idle(Wait, idle, 0);
look(#wait{match = Match} = Wait) ->
    case rewind_course:is_untracked() of
        true -> look_untracked(Wait);
        false -> look(Wait, find(Match, rewind_stash:stash(), true, 0))
    end.

-spec look(#wait{}, found()) -> term().
look(Wait, {#bare{unread = true, message = {'$gen_call', _, _}} = Call, Index}) ->
    {Before, [_ | After]} = lists:split(Index, rewind_stash:stash()),
    {Items, Rest} = rewind_tracking:admit(Call, After),
    rewind_stash:set_stash(Before ++ Items ++ Rest),
    look(Wait);
look(#wait{site = Site, match = Match}, {#bare{message = Message} = Bare, Index}) ->
    Position = rewind_redelivery:position(Index, 0, Match, []),
    rewind_stash:delete_at(Index),
    rewind_consume:bare(Bare, Position),
    ?RECORD(rewind_record:received(Site, Message)),
    Message;
look(#wait{match = Match} = Wait, {#post{} = Post, Index}) ->
    Earlier = earlier(Post, lists:sublist(rewind_stash:stash(), Index)),
    take(Wait, Post, rewind_redelivery:position(Index, 0, Match, Earlier));
look(#wait{match = Match} = Wait, {none, Stashed}) ->
    View = rewind_stash:view(),
    case find(Match, View, true, 0) of
        {none, _} ->
            case rewind_mailbox:scan(Match, {infinity, false}, 0) of
                {ok, Message, Skipped} -> received(Wait, Message, Stashed, Skipped);
                {timeout, _} -> idle(Wait, 'receive', Stashed)
            end;
        {#post{id = Id} = Post, Index} ->
            %% Real messages that were there before the post go first. Later ones must not starve it.
            {Upto, Backlog} = rewind_stash:backlog(Id),
            case rewind_mailbox:scan(Match, {Backlog, false}, 0) of
                {ok, Message, Skipped} ->
                    rewind_stash:set_backlog({Upto, Backlog - 1}),
                    received(Wait, Message, Stashed, Skipped);
                {timeout, Skipped} ->
                    Earlier = earlier(Post, rewind_stash:stash() ++ lists:sublist(View, Index)),
                    take(Wait, Post, rewind_redelivery:position(Stashed, min(Skipped, Backlog), Match, Earlier))
            end
    end.

%% Inside `rewind:irreversible/1' a receipt is for good, so only stable messages qualify.
-spec look_untracked(#wait{}) -> term().
look_untracked(#wait{match = Match, deadline = Deadline}) ->
    case find(Match, rewind_stash:stash(), false, 0) of
        {#bare{message = Message}, Index} ->
            rewind_stash:delete_at(Index),
            Message;
        {none, _} ->
            case rewind_mailbox:scan(Match, {infinity, false}, rewind_deadline:remaining(Deadline)) of
                {ok, Message, _} -> Message;
                {timeout, _} -> ?TIMEOUT
            end
    end.

-type found() :: {#bare{} | #post{} | none, Index :: non_neg_integer()}.

-spec find(rewind_mailbox:match(), [rewind_mailbox:item()], Posts :: boolean(), non_neg_integer()) -> found().
find(_, [], _, Index) ->
    {none, Index};
find(Match, [Item | Items], Posts, Index) ->
    Eligible = is_record(Item, bare) orelse Posts andalso is_record(Item, post),
    case Eligible andalso rewind_mailbox:matches(Match, ?MESSAGE(Item)) andalso rewind_mailbox:is_visible(Item) of
        true -> {Item, Index};
        false -> find(Match, Items, Posts, Index + 1)
    end.

%% The messages of the same sender among the posts that a receive has skipped.
-spec earlier(#post{}, [rewind_mailbox:item()]) -> [#post{}].
earlier(#post{from = From}, Skipped) ->
    [Post || #post{from = Sender, kind = direct} = Post <- Skipped, Sender =:= From].

%% A message is out of the real mailbox, but it may be speculative after all, or have come too early.
-spec received(#wait{}, term(), non_neg_integer(), non_neg_integer()) -> term().
received(#wait{site = Site, match = Match} = Wait, Message, Stashed, Skipped) ->
    Position = rewind_redelivery:position(Stashed, Skipped, Match, []),
    case {rewind_tracking:may_be_speculative(Message), rewind_last_words:overtaker(Message)} of
        {false, none} ->
            rewind_consume:bare(#bare{message = Message}, Position),
            ?RECORD(rewind_record:received(Site, Message)),
            Message;
        {_, Dead} ->
            rewind_redelivery:put_back(#bare{message = Message, unread = true}, Position, #{}),
            rewind_sync:catch_up(),
            rewind_last_words:put_first([Dead || is_pid(Dead)]),
            look(Wait)
    end.

-spec take(#wait{}, #post{}, rewind_redelivery:position()) -> term().
take(#wait{place = Place, match = Match} = Wait, #post{message = Message} = Post, Position) ->
    case rewind_consume:post(Post, Position, Place, fun(Back) -> resume(Wait, Back) end, none) of
        retry ->
            look(Wait);
        needs_place ->
            rewind_driver:begin_capture(fun(Here) -> look(Wait#wait{place = Here}) end);
        {wait, Segment} ->
            case find(Match, rewind_stash:stash(), false, 0) of
                {none, Stashed} -> block(Wait, Segment, Stashed);
                Found -> look(Wait, Found)
            end;
        _ ->
            ?RECORD(rewind_record:received(Wait#wait.site, Message)),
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
    again(Wait#wait{deadline = rewind_deadline:from_now(Timeout), place = Place, deadlocks = Count}).

%% Nothing matches. An exit signal that is not trapped takes effect only now.
-spec idle(#wait{}, idle | 'receive', non_neg_integer()) -> term().
idle(Wait, Why, Stashed) ->
    case rewind_stash:fatal_signal() of
        none -> block(Wait, Why, Stashed);
        Post -> take(Wait, Post, first)
    end.

-spec block(#wait{}, rewind_engine:why(), non_neg_integer()) -> term().
block(#wait{match = Match, deadline = Deadline} = Wait, Why, Stashed) ->
    Timeout = rewind_deadline:remaining(Deadline),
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
                    _ = rewind_engine:woken(),
                    again(Wait);
                {timeout, _} ->
                    rewind_engine:unpark(),
                    rewind_sync:catch_up(),
                    ?TIMEOUT
            end
    end.
