%% @private
%% @doc Where a message goes when its receipt is undone, or when it has to let an earlier one pass.
%% Whatever else moves, each sender's messages stay in order.
-module(rewind_redelivery).

-export([position/4, put_back/3, give_way/1]).
-export_type([position/0]).

-include("../rewind_runtime.hrl").

-type item() :: rewind_mailbox:item().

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
-spec position(Stashed :: non_neg_integer(), Real :: non_neg_integer(), rewind_mailbox:match(), [#post{}]) ->
    position().
position(0, 0, _, []) ->
    first;
position(Stashed, Real, Match, Earlier) ->
    Stable = length([Item || Item <- lists:sublist(rewind_stash:stash(), Stashed), not is_record(Item, post)]),
    Behind = lists:sublist(lists:reverse(Earlier), 1),
    #position{skipped = Stable + Real, match = Match, behind = Behind, time = clock()}.

%% @doc Undoes a receipt. `Standing' has the posts whose sending stands.
-spec put_back(item(), position(), #{rewind_engine:post_id() => speculative | stable}) -> ok.
put_back(#post{id = Id, from = From, kind = Kind, message = Message} = Post, Position, Standing) ->
    case {?IS_SENT(Kind), Standing} of
        %% If its notice has gone, the real signal comes instead, and this is dropped when tried.
        {false, _} -> put_back_post(Post, Position);
        {true, #{Id := speculative}} -> put_back_post(Post, Position);
        {true, #{Id := stable}} -> insert(#bare{message = Message, was = {From, Id, clock()}}, Position);
        {true, #{}} -> ok
    end;
put_back(Bare, Position, _) ->
    insert(Bare, Position).

-spec put_back_post(#post{}, position()) -> ok.
put_back_post(Post, first) ->
    insert(Post, first);
put_back_post(Post, Position) ->
    case split_after(fun(Other) -> Other#post.kind =:= direct andalso precedes(Other, Post) end, rewind_stash:view()) of
        {[], _} -> insert(Post, Position);
        {Before, After} -> rewind_stash:set_view(Before ++ [Post | After])
    end.

-spec insert(item(), position()) -> ok.
insert(Item, Position) ->
    rewind_stash:set_stash(insert(Item, Position, rewind_stash:stash())).

-spec insert(item(), position(), [item()]) -> [item()].
insert(Item, first, Stash) ->
    [Item | Stash];
insert(Item, #position{skipped = Skipped, behind = Behind} = Position, Stash) ->
    %% An earlier post that has turned stable unconsumed has gone to the real mailbox. The engine
    %% keeps a post from overtaking it, but knows nothing of a stable message.
    Released = [
        Post
     || not is_record(Item, post), Post <- Behind, not lists:any(fun(Other) -> was(Other, Post) end, Stash)
    ],
    %% Nothing can be put in the middle of the real mailbox, so all of it has to come out.
    Queue =
        case Released =:= [] andalso element(1, pass(Skipped, Item, Position, Stash, [])) =:= 0 of
            true -> Stash;
            false -> Stash ++ rewind_mailbox:drain()
        end,
    {_, Counted, Rest} = pass(Skipped, Item, Position, Queue, []),
    {Delivered, Later} = split_at_copy(Released, Rest),
    {Posted, After} =
        if Behind =:= [] -> {[], Later}; true -> split_after(fun(Other) -> precedes(Other, Item) end, Later) end,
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
        vacancy ->
            pass(Left - 1, Item, Position, Rest, [Other | Passed]);
        #bare{message = Message} ->
            Matches = not rewind_purge:is_purged(Match) andalso rewind_mailbox:matches(Match, Message),
            case Matches andalso rewind_mailbox:is_visible(Other) of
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
    IsOther = fun(#bare{was = none, message = Its}) -> Its =/= Message; (_) -> true end,
    case lists:splitwith(IsOther, Queue) of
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

-spec origin(item()) -> {pid(), rewind_engine:post_id()} | none.
origin(#post{from = From, id = Id}) -> {From, Id};
origin(#bare{was = {From, Id, _}}) -> {From, Id};
origin(_) -> none.

%% @doc An earlier message of the post's sender may have gone to the real mailbox, so all that is
%% there now goes ahead of that sender's posts.
-spec give_way(#post{}) -> ok.
give_way(#post{from = From}) ->
    Stash = rewind_stash:stash(),
    {Posts, Others} = lists:partition(fun(Item) -> is_record(Item, post) andalso Item#post.from =:= From end, Stash),
    Reordered = if Posts =:= [] -> Stash; true -> Others ++ rewind_mailbox:drain() ++ Posts end,
    rewind_stash:reorder(Reordered, rewind_stash:view()).

-spec clock() -> integer().
clock() ->
    erlang:unique_integer([monotonic]).
