%% @private
%% @doc Where a message goes when its receipt is undone, or when it has to let an earlier one pass.
%% Whatever else moves, each sender's messages stay in order.
-module(rewind_redelivery).

-export([position/4, put_back/3, give_way/1, drain/0, drain/1, stays/1]).
-export_type([position/0]).

-include("../rewind_runtime.hrl").

-define(IS_TUPLE(Term, Size, Tag), (is_tuple(Term) andalso tuple_size(Term) =:= Size andalso element(1, Term) =:= Tag)).
-define(IS_SERVER_TIMER(M),
    (?IS_TUPLE(M, 3, timeout) andalso is_reference(element(2, M)) andalso is_reference(element(3, M)))).
-define(IS_STATEM_TIMER(Message),
    (?IS_TUPLE(Message, 3, timeout) andalso
        (element(3, Message) =:= timeout orelse element(3, Message) =:= state_timeout orelse
            ?IS_TUPLE(element(3, Message), 2, timeout)))
).

-type item() :: #bare{} | #post{}.

%% Where a consumed message was. Posts come and go, so only stable messages are counted.
-record(position, {
    %% It was behind this many stable messages, none of which matches.
    skipped :: non_neg_integer(),
    match :: rewind_mailbox:match(),
    %% The last of its sender's posts that the receive skipped.
    behind :: [#post{}],
    %% A post that is put back as a stable message after this time was not among those counted.
    time :: integer()
}).
-type position() :: first | #position{}.

%% @doc The position of a message that is behind so many stashed and so many real messages, and
%% behind these posts of its sender.
-spec position(Stashed :: non_neg_integer(), Real :: non_neg_integer(), rewind_mailbox:match(), [#post{}]) -> position().
position(0, 0, _, []) ->
    first;
position(Stashed, Real, Match, Earlier) ->
    #state{stash = Stash} = rewind_state:read(),
    Stable = length([Item || #bare{} = Item <- lists:sublist(Stash, Stashed)]),
    #position{skipped = Stable + Real, match = Match, behind = lists:sublist(lists:reverse(Earlier), 1), time = clock()}.

%% @doc Undoes a receipt. `Fates' has the posts whose sending stands.
-spec put_back(item(), position(), #{rewind_nif:post_id() => speculative | stable}) -> ok.
put_back(#post{id = Id, from = From, kind = Kind, message = Message} = Post, Position, Fates) ->
    case {rewind_mailbox:operation(Kind), Fates} of
        %% If its notice has gone, the real signal comes instead, and this is dropped when tried.
        {observe, _} -> put_back_post(Post, Position);
        {take, #{Id := speculative}} -> put_back_post(Post, Position);
        {take, #{Id := stable}} -> insert(#bare{message = Message, was = {From, Id, clock()}}, Position);
        {take, #{}} -> ok
    end;
put_back(Bare, Position, _) ->
    insert(Bare, Position).

-spec put_back_post(#post{}, position()) -> ok.
put_back_post(Post, first) ->
    insert(Post, first);
put_back_post(Post, Position) ->
    #state{view = View} = State = rewind_state:read(),
    case split_after(fun(Other) -> Other#post.kind =:= direct andalso precedes(Other, Post) end, View) of
        {[], _} -> insert(Post, Position);
        {Before, After} -> rewind_state:write(State#state{view = Before ++ [Post | After]})
    end.

-spec insert(item(), position()) -> ok.
insert(Item, Position) ->
    #state{stash = Stash} = State = rewind_state:read(),
    rewind_state:write(State#state{stash = insert(Item, Position, Stash)}).

-spec insert(item(), position(), [item()]) -> [item()].
insert(Item, first, Stash) ->
    [Item | Stash];
insert(Item, #position{skipped = Skipped, behind = Behind} = Position, Stash) ->
    %% An earlier post that has turned stable unconsumed has gone to the real mailbox. The engine
    %% keeps a post from overtaking it, but knows nothing of a stable message.
    Released = [Post || is_record(Item, bare), Post <- Behind, not lists:any(fun(Other) -> was(Other, Post) end, Stash)],
    %% Nothing can be put in the middle of the real mailbox, so all of it has to come out.
    Queue =
        case Released =:= [] andalso element(1, pass(Skipped, Item, Position, Stash, [])) =:= 0 of
            true -> Stash;
            false -> Stash ++ drain()
        end,
    {_, Counted, Rest} = pass(Skipped, Item, Position, Queue, []),
    {Delivered, Later} = split_at_copy(Released, Rest),
    {Posted, After} = if Behind =:= [] -> {[], Later}; true -> split_after(fun(Other) -> precedes(Other, Item) end, Later) end,
    lists:reverse(Counted, Delivered ++ Posted ++ [Item | After]).

%% Gives how many are still to pass, those passed, newest first, and the rest. A message that was
%% skipped may have been purged since, so it never passes one that must have come later.
-spec pass(non_neg_integer(), item(), #position{}, [item()], [item()]) -> {non_neg_integer(), [item()], [item()]}.
pass(Left, Item, #position{match = Match, time = Time} = Position, [Other | Rest] = Queue, Passed) when Left > 0 ->
    case precedes(Item, Other) orelse Other of
        true ->
            {0, Passed, Queue};
        #post{} ->
            pass(Left, Item, Position, Rest, [Other | Passed]);
        #bare{was = {_, _, Since}} when Since > Time ->
            pass(Left, Item, Position, Rest, [Other | Passed]);
        #bare{message = Message} ->
            Matches = not rewind_purge:is_purged(Match) andalso rewind_mailbox:matches(Match, Message),
            case Matches andalso rewind_mailbox:is_visible(Other, rewind_state:read()) of
                true -> {0, Passed, Queue};
                false -> pass(Left - 1, Item, Position, Rest, [Other | Passed])
            end
    end;
pass(Left, _, _, Queue, Passed) ->
    {Left, Passed, Queue}.

%% Splits behind the first stable copy of the post's message, if there is one.
-spec split_at_copy([#post{}], [item()]) -> {[item()], [item()]}.
split_at_copy([], Queue) ->
    {[], Queue};
split_at_copy([#post{message = Message}], Queue) ->
    case lists:splitwith(fun(Other) -> origin(Other) =/= none orelse Other#bare.message =/= Message end, Queue) of
        {Before, [Copy | After]} -> {Before ++ [Copy], After};
        {_, []} -> {[], Queue}
    end.

%% Splits behind the last item that passes the test, if there is one.
-spec split_after(fun((Item) -> boolean()), [Item]) -> {[Item], [Item]}.
split_after(Test, Items) ->
    {After, Before} = lists:splitwith(fun(Item) -> not Test(Item) end, lists:reverse(Items)),
    {lists:reverse(Before), lists:reverse(After)}.

%% Whether both are or were posts of one sender, in this order.
-spec precedes(item(), item()) -> boolean().
precedes(Item, Other) ->
    case {origin(Item), origin(Other)} of
        {{From, Id}, {From, Later}} -> Id < Later;
        _ -> false
    end.

-spec was(item(), #post{}) -> boolean().
was(Item, Post) ->
    is_record(Item, bare) andalso origin(Item) =:= origin(Post).

-spec origin(item()) -> {pid(), rewind_nif:post_id()} | none.
origin(#post{from = From, id = Id}) -> {From, Id};
origin(#bare{was = {From, Id, _}}) -> {From, Id};
origin(#bare{}) -> none.

%% @doc An earlier message of the post's sender may have gone to the real mailbox, so all that is
%% there now goes ahead of that sender's posts.
-spec give_way(#post{}) -> ok.
give_way(#post{from = From}) ->
    #state{stash = Stash} = State = rewind_state:read(),
    {Posts, Others} = lists:partition(fun(Item) -> is_record(Item, post) andalso Item#post.from =:= From end, Stash),
    Reordered = if Posts =:= [] -> Stash; true -> Others ++ drain() ++ Posts end,
    rewind_state:write(State#state{stash = Reordered, backlog = {0, 0}}).

%% @doc Takes out the real mailbox. Bounded by what is there now, or a busy sender could keep it going.
-spec drain() -> [#bare{}].
drain() ->
    drain(rewind_mailbox:inspect(message_queue_len)).

%% @doc Takes out the first so many messages, wake-ups aside. What may be the timer of a behaviour's
%% engine stays too: only the engine can tell, and a gen_statem's waits for ever for one that it cancels.
-spec drain(non_neg_integer()) -> [#bare{}].
drain(Length) ->
    drain(Length, get(?STATEM) =/= undefined, get(?GAP) =/= undefined).

-spec drain(non_neg_integer(), IsStatem :: boolean(), IsBehaviour :: boolean()) -> [#bare{}].
drain(0, _, _) ->
    [];
drain(Length, IsStatem, IsBehaviour) ->
    receive
        Message when
            not ?IS_TUPLE(Message, 2, ?WAKE),
            not (IsStatem andalso ?IS_STATEM_TIMER(Message)),
            not (IsBehaviour andalso ?IS_SERVER_TIMER(Message))
        ->
            [#bare{message = Message, unread = true} | drain(Length - 1, IsStatem, IsBehaviour)]
    after 0 -> []
    end.

%% @doc Whether `drain/1' leaves the message where it is, so that it does not count as skipped.
-spec stays(term()) -> boolean().
stays(Message) when ?IS_STATEM_TIMER(Message) -> get(?STATEM) =/= undefined;
stays(Message) when ?IS_SERVER_TIMER(Message) -> get(?GAP) =/= undefined;
stays(_) -> false.

-spec clock() -> integer().
clock() ->
    erlang:unique_integer([monotonic]).
