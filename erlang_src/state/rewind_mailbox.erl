%% @private
%% @doc The mailbox as instrumented code sees it: the stash, then the real mailbox, then the view.
%% Each sender's messages are in order across the three, since its stable messages precede its
%% speculative ones. This module reads the real mailbox, and `rewind_stash' has the other two.
-module(rewind_mailbox).

-export([is_visible/1, matches/2, scan/3, inspect/1, drain/0, drain/1, stays/1]).
-export_type([item/0, match/0]).

-include("../rewind_runtime.hrl").

-define(IS_TUPLE(Term, Size, Tag), (is_tuple(Term) andalso tuple_size(Term) =:= Size andalso element(1, Term) =:= Tag)).
-define(IS_SERVER_TIMER(M),
    (?IS_TUPLE(M, 3, timeout) andalso is_reference(element(2, M)) andalso is_reference(element(3, M)))).
-define(IS_STATEM_TIMER(Message),
    (?IS_TUPLE(Message, 3, timeout) andalso
        (element(3, Message) =:= timeout orelse element(3, Message) =:= state_timeout orelse
            ?IS_TUPLE(element(3, Message), 2, timeout)))
).

%% A `vacancy' is the place of a bare call that has become a post. A receipt that skipped the call has counted it.
-type item() :: #bare{} | #post{} | vacancy.
-type match() :: fun((term()) -> boolean()) | none.

-spec matches(match(), term()) -> boolean().
matches(none, _) ->
    false;
matches(Match, Message) ->
    rewind_purge:check(Match),
    Match(Message).

%% @doc Whether a receive may have it. What is not visible stays until it is undone or stable.
-spec is_visible(item()) -> boolean().
is_visible(#post{kind = direct}) -> true;
is_visible(#post{kind = exit, from = From}) -> rewind_link_notes:is_trapped(From);
is_visible(#post{kind = {down, Ref}}) -> not rewind_masks:has(Ref) andalso rewind_monitor_notes:is_active(Ref);
is_visible(#post{kind = {alias, Ref}, id = Id} = Post) ->
    case rewind_alias_notes:admits(Ref, Id) of
        unknown -> is_visible(Post#post{kind = {down, Ref}});
        Admitted -> Admitted
    end;
is_visible(#bare{message = Message}) -> not rewind_masks:hides(Message);
is_visible(vacancy) -> false.

%% @doc A selective receive on the real mailbox, among its first `Limit' messages, that also says how
%% many it skipped. With `Parked' it ends at a wake-up too.
%%
%% `prim_eval' is what the shell receives with. No `receive' expression can count what it skips,
%% and taking those messages out would hide them from uninstrumented code.
-spec scan(match(), {Limit :: non_neg_integer() | infinity, Parked :: boolean()}, timeout()) ->
    {ok, term(), Skipped :: non_neg_integer()} | woken | {timeout, Skipped :: non_neg_integer()}.
scan(Match, {Limit, Parked}, Timeout) ->
    put(?SKIPPED, 0),
    Select = fun
        ({?WAKE, ?WAKE}) when Parked ->
            woken;
        ({?WAKE, _}) ->
            nomatch;
        (Message) ->
            Skipped = get(?SKIPPED),
            case Skipped < Limit andalso matches(Match, Message) andalso not rewind_masks:hides(Message) of
                true ->
                    {ok, Message, Skipped};
                false ->
                    _ = stays(Message) orelse put(?SKIPPED, Skipped + 1),
                    %% A map operation that fails in a guard leaves its argument as the process's last error, and
                    %% the collector would move that out of the skipped message. To catch an exception clears it.
                    try throw(nomatch) catch throw:Skip -> Skip end
            end
    end,
    %% Loads the modules that `Select' calls, since to load one is to receive.
    _ = {rewind_purge:is_purged(none), rewind_role:statem(), rewind_masks:has(none)},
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

%% @doc Takes out the real mailbox. Bounded by what is there now, or a busy sender could keep it going.
-spec drain() -> [#bare{}].
drain() ->
    drain(inspect(message_queue_len)).

%% @doc Takes out the first so many messages, wake-ups aside. What may be the timer of a behaviour's
%% engine stays too: only the engine can tell, and a gen_statem's waits for ever for one that it cancels.
-spec drain(non_neg_integer()) -> [#bare{}].
drain(Length) ->
    drain(Length, rewind_role:statem() =/= undefined, rewind_role:is_behaviour()).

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
stays(Message) when ?IS_STATEM_TIMER(Message) -> rewind_role:statem() =/= undefined;
stays(Message) when ?IS_SERVER_TIMER(Message) -> rewind_role:is_behaviour();
stays(_) -> false.
