%% @private
%% @doc A process that ends while speculative stays, unseen by outsiders, until that is stable.
-module(rewind_ending).

-export([wait/1, wait/2, die/1, heed_links/0, abandon/0]).

-include("../rewind_runtime.hrl").

%% @doc Returns once the process may really end, or does not return if the end is undone.
-spec wait(Reason :: term()) -> ok.
wait(Reason) ->
    case is_ordered(Reason) of
        true -> ok;
        false -> wait(Reason, fun sleep/0)
    end.

%% If `shutdown' is what its parent told it, the parent is a supervisor and cannot wait.
-spec is_ordered(Reason :: term()) -> boolean().
is_ordered(shutdown) ->
    Order = {'EXIT', element(2, process_info(self(), parent)), shutdown},
    Find = fun(Item) -> [told || #bare{message = Message} <- [Item], Message =:= Order] end,
    rewind_history:search_receipts(Find) =:= told;
is_ordered(_) ->
    false.

%% @doc The same, blocking in `Sleep', which says `stop' if the process cannot wait any longer.
-spec wait(Reason :: term(), Sleep :: fun(() -> term())) -> ok.
wait(Reason, Sleep) ->
    _ = abandon(),
    heed_links(),
    stay(Reason, Sleep).

-spec stay(Reason :: term(), Sleep :: fun(() -> term())) -> ok.
stay(Reason, Sleep) ->
    case rewind_lifecycle:fail_start(Reason) orelse finish(Reason) of
        ok ->
            rewind_heir:announce(),
            %% A watcher that comes after this look finds the end in the engine. One that came just
            %% before shows only once the signals are fetched, and a caller's monitor may lag its post.
            rewind_sync:absorb_after_end(),
            _ = rewind_mailbox:inspect(message_queue_len),
            [{links, Links}, {monitored_by, Monitors}] = process_info(self(), [links, monitored_by]),
            Watchers = lists:usort([Pid || Pid <- callers() ++ Links ++ Monitors, ?IS_LOCAL(Pid)]),
            _ = [rewind_engine:notice(self(), Watcher) || Watcher <- Watchers],
            rewind_remote:announce_end(Links ++ Monitors, Reason),
            %% Those that saw the end have unlinked, and would miss the reason of the next.
            AwaitWitnesses = fun() -> rewind_reaper:await([], [Pid || Pid <- Links, ?IS_LOCAL(Pid)]) end,
            rewind_lifecycle:linger(fun() -> linger(Sleep) end, AwaitWitnesses);
        _ ->
            ok
    end.

-spec callers() -> [term()].
callers() ->
    Items = rewind_stash:items(),
    [From || #post{from = From, message = {Label, _, _}} <- Items, Label =:= '$gen_call' orelse Label =:= system].

-spec finish(Reason :: term()) -> ok | stable.
finish(Reason) ->
    _ = rewind_history:is_speculative() andalso take_calls(),
    rewind_sync:step_after_end(fun() -> rewind_engine:finish(Reason) end).

%% A call to an outsider is made for real, and this process would neither answer it nor die.
-spec take_calls() -> term().
take_calls() ->
    rewind_query:role(self()) =:= unknown andalso begin
        ok = rewind_engine:set_role(receiver),
        rewind_history:add_effect(fun() -> rewind_engine:set_role(unknown) end, none)
    end.

-spec linger(fun(() -> term())) -> ok.
linger(Sleep) ->
    rewind_delegate:serve(),
    case rewind_history:is_speculative() andalso Sleep() =/= stop of
        true ->
            rewind_sync:absorb_after_end(),
            linger(Sleep);
        false ->
            ok
    end.

-spec sleep() -> news | timeout.
sleep() ->
    rewind_engine:sleep(idle, infinity).

%% @doc Ends the process as an exit signal would: no `catch', `after' or `terminate' runs.
-spec die(Reason :: term()) -> no_return().
die(Reason) ->
    _ = is_ordered(Reason) orelse begin _ = abandon(), stay(Reason, fun sleep/0) end,
    exit(self(), Reason),
    exit(Reason).

%% @doc Rolls back the checkpoints that the process has left open. True if there were any.
-spec abandon() -> boolean().
abandon() ->
    Any = rewind_course:take_opened() andalso rewind_sync:step_after_end(fun rewind_engine:abandon/0) =:= true,
    Any andalso rewind_sync:absorb_after_end() =:= ok.

%% @doc Lets a speculative exit signal take effect in a speculative process, outside a receive.
-spec heed_links() -> ok.
heed_links() ->
    case rewind_stash:fatal_signal() of
        none ->
            ok;
        #post{message = {_, _, Reason}} = Post ->
            case rewind_consume:join(Post, first) of
                consumed -> die(Reason);
                retry -> heed_links();
                {wait, _} -> ok
            end
    end.
