%% @private
%% @doc The client's side of a behaviour's call. An idle caller's messages are those of `gen:call/4'.
-module(rewind_call).

-export_type([original/0]).
-export([call/6]).

-include("../../rewind_runtime.hrl").

-dialyzer({no_improper_lists, [tag/2, remote/1, speculate/1, handed/4]}).

%% The longest time between two looks of a call that queues.
-define(RAREST_LOOK, 640).
%% How long an idle caller waits for a stable reply before it asks the engine for a speculative one.
-define(GRACE, 1).

-compile({inline, [tag/2, await/2, new/6, entered/2, times/1]}).

-type original() :: {module(), atom(), Arguments :: list()}.

-type queued() :: {rewind_engine:post_id(), Period :: pos_integer(), NextLook :: rewind_deadline:t()}.

%% The restore point that the engine has made for a reply that it hands over, and that post.
-type handed() :: none | {rewind_engine:point(), rewind_engine:post_id(), From :: pid()}.

-record(call, {
    site :: rewind_effects:site(),
    %% The function that was called, for its exit reason and for calls that are not tracked.
    original :: original(),
    pid :: pid() | {atom(), node()},
    label :: atom(),
    request :: term(),
    timeout :: timeout(),
    deadline = unset :: rewind_deadline:t() | unset,
    queued = none :: none | queued(),
    %% The callee had ended before the call began.
    late = false :: boolean(),
    %% The reply may be in the stash: put back by a rollback, or drained with the mailbox.
    stashed = false :: boolean(),
    %% Keeps the alias in the table of owners, for a reply that is sent straight to it.
    entry = none :: none | reference(),
    place = unknown :: #place{} | unknown,
    deadlocks = 0 :: non_neg_integer()
}).

%% @doc Does what `Original' does, which is to call `Server'.
-spec call(rewind_effects:site(), original(), term(), Label :: atom(), Request :: term(), term()) -> term().
call(Site, Original, Server, Label, Request, Timeout) when ?IS_TIMEOUT(Timeout) ->
    case if is_pid(Server) -> Server; true -> rewind_address:server(Server) end of
        Pid when ?IS_LOCAL(Pid), Pid =/= self() ->
            case ?IS_IDLE orelse {untracked, rewind_course:is_untracked()} of
                true -> plain(Site, Original, Pid, Label, Request, Timeout);
                {_, true} -> outside(Site, Original, Pid);
                {_, false} -> speculate(new(Site, Original, Pid, Label, Request, Timeout))
            end;
        Nobody when Nobody =:= undefined; Nobody =:= self() ->
            original(Original);
        Remote ->
            case is_alive() andalso rewind_address:is_remote(Remote) andalso not rewind_course:is_untracked() of
                true -> remote(new(Site, Original, Remote, Label, Request, Timeout));
                false -> outside(Site, Original, Remote)
            end
    end;
call(_, Original, _, _, _, _) ->
    original(Original).

-spec new(rewind_effects:site(), original(), pid() | {atom(), node()}, atom(), term(), timeout()) -> #call{}.
new(Site, Original, To, Label, Request, Timeout) ->
    #call{site = Site, original = Original, pid = To, label = Label, request = Request, timeout = Timeout}.

-spec entered(Alias :: reference(), #call{}) -> #call{}.
entered(Alias, Call) ->
    Call#call{entry = rewind_query:own_alias(Alias)}.

-spec original(original()) -> term().
original({Module, Function, Arguments}) ->
    apply(Module, Function, Arguments).

-spec outside(rewind_effects:site(), original(), term()) -> term().
outside(Site, {_, Function, _} = Original, Server) ->
    _ = ?IS_IDLE orelse begin
        rewind_effects:report(Site, {Function, Server}),
        rewind_send:let_through(Server)
    end,
    original(Original).

-spec tag(reference(), timeout()) -> term().
tag(Monitor, infinity) -> Monitor;
tag(Monitor, _) -> [alias | Monitor].

%% Every receive from here on matches on the new monitor in all of its clauses, and gets it by local
%% calls alone, so that the compiler lets it skip the messages that were there before.
-spec plain(rewind_effects:site(), original(), pid(), atom(), term(), timeout()) -> term().
plain(Site, Original, Pid, Label, Request, Timeout) ->
    Monitor = monitor(process, Pid, if Timeout =:= infinity -> []; true -> [{alias, demonitor}] end),
    Pid ! {Label, {self(), tag(Monitor, Timeout)}, Request},
    case await(Monitor, if Timeout =:= 0 -> 0; true -> ?GRACE end) of
        {reply, Reply} ->
            demonitor(Monitor, [flush]),
            Reply;
        {down, Reason} ->
            down(Monitor, new(Site, Original, Pid, Label, Request, Timeout), Reason);
        timeout ->
            Left = if Timeout =:= infinity -> infinity; true -> max(0, Timeout - ?GRACE) end,
            Call = entered(Monitor, new(Site, Original, Pid, Label, Request, Left)),
            case rewind_engine:park(Monitor) of
                true -> parked(Monitor, Call);
                false -> again(Monitor, Call)
            end
    end.

%% The one place where a call waits. Only a parked caller is woken, or handed its reply.
-spec await(reference(), timeout()) -> {reply | down, term()} | {handed, handed(), Reply :: term()} | woken | timeout.
await(Monitor, Timeout) ->
    receive
        {[alias | Monitor], Reply} -> {reply, Reply};
        {Monitor, Reply} -> {reply, Reply};
        {'DOWN', Monitor, _, _, Reason} -> {down, Reason};
        {?WAKE, Monitor, Point, Reply} -> {handed, Point, Reply};
        {?WAKE, Monitor} -> woken
    after Timeout -> timeout
    end.

-spec remote(#call{}) -> term().
remote(#call{pid = To} = Fresh) ->
    Monitor = monitor(process, To, [{alias, demonitor}]),
    Call = entered(Monitor, Fresh),
    Message = {Call#call.label, {self(), [alias | Monitor]}, Call#call.request},
    Export = fun() -> rewind_remote:call(To, Monitor, Message, Call#call.timeout) end,
    case not ?IS_IDLE andalso guarded(Monitor, Export) of
        ok ->
            look(Monitor, Call#call{late = rewind_stash:end_of(To) =/= none});
        outsider ->
            finish(Monitor, Call, ?OUTSIDER);
        unreachable ->
            give_up(Monitor, Call, noconnection);
        _ ->
            _ = erlang:send(To, Message, [noconnect]),
            look(Monitor, Call)
    end.

-spec speculate(#call{}) -> term().
speculate(#call{pid = Pid} = Fresh) ->
    ?RECORD(rewind_record:at(Fresh#call.site)),
    Monitor = monitor(process, Pid, [{alias, demonitor}]),
    Call = entered(Monitor, Fresh),
    Message = {Call#call.label, {self(), [alias | Monitor]}, Call#call.request},
    case post(Pid, Message, Monitor) of
        {ok, true} ->
            parked(Monitor, Call);
        {ok, false} ->
            look(Monitor, Call);
        {{queued, Id}, true} ->
            parked(Monitor, Call#call{queued = queued(Id, ?FIRST_LOOK)});
        {{queued, Id}, false} ->
            look(Monitor, Call#call{queued = queued(Id, ?FIRST_LOOK)});
        {ended, _} ->
            _ = rewind_engine:notice(Pid, self()),
            again(Monitor, Call#call{late = true});
        stable ->
            Pid ! Message,
            look(Monitor, Call);
        {outsider, _} ->
            demonitor(Monitor, [flush]),
            rewind_sync:catch_up(),
            case rewind_history:is_speculative() andalso is_process_alive(Pid) of
                true -> outside(Call#call.site, Call#call.original, Pid);
                false -> original(Call#call.original)
            end
    end.

-spec post(pid(), term(), reference()) -> term().
post(Pid, Message, Monitor) ->
    Request = fun() -> rewind_engine:call(Pid, Message, Monitor) end,
    try
        case rewind_sync:step(Request) of
            {outsider, _} = Outsider ->
                case rewind_callee:is_managed(Pid) of
                    true -> rewind_sync:step(Request);
                    false -> Outsider
                end;
            Result ->
                Result
        end
    catch
        Class:Reason:Stack ->
            cancel(Monitor),
            erlang:raise(Class, Reason, Stack)
    end.

%% Any exception from the runtime means that the call has been undone.
-spec guarded(reference(), fun(() -> Result)) -> Result.
guarded(Monitor, Fun) ->
    try
        Fun()
    catch
        Class:Reason:Stack ->
            cancel(Monitor),
            erlang:raise(Class, Reason, Stack)
    end.

-spec cancel(reference()) -> ok.
cancel(Monitor) ->
    drop(Monitor),
    receive
        {[alias | Monitor], _} -> ok;
        {Monitor, _} -> ok
    after 0 -> ok
    end.

-spec again(reference(), #call{}) -> term().
again(Monitor, Call) ->
    look(Monitor, sync(Monitor, Call)).

-spec sync(reference(), #call{}) -> #call{}.
sync(Monitor, #call{stashed = Stashed} = Call) ->
    Before = rewind_stash:stash(),
    guarded(Monitor, fun rewind_sync:catch_up/0),
    Call#call{stashed = Stashed orelse rewind_stash:stash() =/= Before}.

-spec look(reference(), #call{}) -> term().
look(Monitor, #call{pid = Pid} = Call) ->
    End = rewind_stash:end_of(Pid),
    case reply_in(Monitor, if Call#call.stashed -> rewind_stash:items(); true -> rewind_stash:view() end) of
        #post{message = {_, Reply}} = Post ->
            take(Monitor, Call, Post, {reply, Reply});
        #bare{message = Message} ->
            rewind_discard:about([{alias, Monitor}, {from, Monitor}, {down, Monitor}]),
            case Message of
                {_, Reply} -> finish(Monitor, Call, Reply);
                {_, _, _, _, Reason} -> give_up(Monitor, Call, Reason)
            end;
        none when End =/= none ->
            {Id, Reason} = End,
            receive
                {[alias | Monitor], Reply} -> finish(Monitor, Call, Reply);
                {Monitor, Reply} -> finish(Monitor, Call, Reply)
            after 0 ->
                Post = #post{id = Id, from = Pid, kind = failed_call},
                take(Monitor, Call, Post, {exit, case is_late(Call) of true -> noproc; false -> Reason end})
            end;
        none ->
            %% An owner gets the reply first: if the call fails for the same end, its rollback saves it.
            IsOwner = rewind_course:has_opened() orelse rewind_course:transactions() =/= [],
            case if IsOwner -> none; true -> rewind_stash:fatal_signal() end of
                none -> block(Monitor, Call, if node(Pid) =:= node() -> Pid; true -> 'receive' end);
                #post{message = {_, _, Reason}} = Signal -> take(Monitor, Call, Signal, {signal, Reason})
            end
    end.

%% That end may have been undone since, and this one be the call's own doing.
-spec is_late(#call{}) -> boolean().
is_late(#call{late = true, pid = Pid}) when ?IS_LOCAL(Pid) -> rewind_engine:is_unread(Pid) =:= true;
is_late(#call{late = Late}) -> Late.

-spec reply_in(reference(), [rewind_mailbox:item()]) -> #bare{} | #post{} | none.
reply_in(_, []) ->
    none;
reply_in(Monitor, [Item | Items]) ->
    case Item =/= vacancy andalso is_reply(Monitor, ?MESSAGE(Item)) of
        true -> Item;
        false -> reply_in(Monitor, Items)
    end.

-spec is_reply(reference(), term()) -> boolean().
is_reply(Monitor, {[alias | Monitor], _}) -> true;
is_reply(Monitor, {Monitor, _}) -> true;
is_reply(Monitor, {'DOWN', Monitor, _, _, _}) -> true;
is_reply(_, _) -> false.

-type result() :: {reply | exit | signal, term()}.

%% The reply may be withdrawn and another follow, so under a restore point the alias has to stay.
-spec take(reference(), #call{}, #post{}, result()) -> term().
take(Monitor, #call{place = Place} = Call, Post, Result) ->
    Resume = fun(Back) -> resume(Monitor, Call, Back) end,
    Consume = fun() -> rewind_consume:post(Post, none, Place, Resume, fun() -> drop(Monitor) end) end,
    case guarded(Monitor, Consume) of
        consumed ->
            demonitor(Monitor, [flush]),
            deliver(Result, Call);
        restore_point ->
            rewind_masks:add(Monitor),
            deliver(Result, Call);
        needs_place ->
            rewind_driver:capture(fun(Here) -> take(Monitor, Call#call{place = Here}, Post, Result) end);
        retry ->
            look(Monitor, Call#call{stashed = true});
        {wait, Segment} ->
            block(Monitor, Call, Segment)
    end.

-spec drop(reference()) -> ok.
drop(Monitor) ->
    rewind_discard:remove_monitor(Monitor),
    rewind_discard:about([{from, Monitor}]).

-spec resume(reference(), #call{}, #place{}) -> term().
resume(Monitor, #call{deadlocks = ?MAX_DEADLOCKS}, #place{cause = deadlock}) ->
    cancel(Monitor),
    rewind_error:raise({rolled_back, deadlock});
resume(Monitor, #call{deadlocks = Deadlocks} = Earlier, #place{cause = Cause} = Place) ->
    Count = if Cause =:= deadlock -> Deadlocks + 1; true -> Deadlocks end,
    again(Monitor, Earlier#call{deadline = unset, late = false, stashed = true, place = Place, deadlocks = Count}).

-spec block(reference(), #call{}, rewind_engine:why()) -> term().
block(Monitor, Call, Why) ->
    %% Under a stream of wake-ups it may never wait for long enough to find that its time is up.
    case times(Call) of
        {Left, 0} when Call#call.deadline =/= unset ->
            elapsed(Monitor, Call, Left, 0);
        _ ->
            case rewind_engine:block(Why, Monitor) of
                true -> parked(Monitor, Call);
                false -> again(Monitor, timed(Call))
            end
    end.

%% The clock is read only when a wait is interrupted, so a timeout may take up to twice as long.
-spec times(#call{}) -> {UntilTimeout :: timeout(), UntilNextLookOrTimeout :: timeout()}.
times(#call{deadline = Deadline, timeout = Timeout, queued = Queued}) ->
    Left = if Deadline =:= unset -> Timeout; true -> rewind_deadline:remaining(Deadline) end,
    {Left, case Queued of none -> Left; {_, _, NextLook} -> min(Left, rewind_deadline:remaining(NextLook)) end}.

-spec parked(reference(), #call{}) -> term().
parked(Monitor, #call{pid = Pid} = Call) ->
    {Left, Wait} = times(Call),
    case await(Monitor, Wait) of
        {handed, Point, Reply} ->
            handed(Monitor, Call, Point, Reply);
        woken ->
            _ = rewind_engine:woken(),
            Synced = sync(Monitor, Call),
            case reply_in(Monitor, rewind_stash:view()) of
                none -> look(Monitor, timed(Synced));
                _ -> look(Monitor, Synced)
            end;
        {reply, _} = Reply ->
            rewind_engine:unpark(),
            unless_handed(Monitor, Call, Reply);
        {down, Reason} = Down ->
            rewind_engine:unpark(),
            %% The engine decides what is lost.
            ok = if node(Pid) =:= node() -> rewind_query:gone(Pid); true -> rewind_remote:gone(Pid, Reason) end,
            unless_handed(Monitor, Call, Down);
        timeout ->
            rewind_engine:unpark(),
            elapsed(Monitor, Call, Left, Wait)
    end.

-spec elapsed(reference(), #call{}, Left :: timeout(), Waited :: non_neg_integer()) -> term().
elapsed(Monitor, Call, Left, Waited) ->
    Still = requeue(Call, if Left =:= infinity -> infinity; true -> Left - Waited end),
    unless_handed(Monitor, Call, if Waited =:= Left -> timeout; true -> {queued, Still} end).

%% The engine may have handed a reply over before the caller was unparked, and has then counted that one.
-spec unless_handed(reference(), #call{}, {reply | down, term()} | {queued, none | queued()} | timeout) -> term().
unless_handed(Monitor, Call, Otherwise) ->
    receive
        {?WAKE, Monitor, Point, Reply} -> handed(Monitor, Call, Point, Reply)
    after 0 ->
        case Otherwise of
            {reply, Reply} -> finish(Monitor, Call, Reply);
            {down, Reason} -> down(Monitor, Call, Reason);
            {queued, Still} -> look(Monitor, (timed(Call))#call{queued = Still});
            timeout -> expire(Monitor, Call)
        end
    end.

%% A call spends at most half of its timeout in the queue.
-spec requeue(#call{}, Left :: timeout()) -> none | queued().
requeue(#call{queued = none}, _) ->
    none;
requeue(#call{pid = Pid, queued = {Id, Period, _}, timeout = Timeout}, Left) ->
    Next = min(2 * Period, ?RAREST_LOOK),
    case rewind_engine:admit(Pid, Id, Timeout =/= infinity andalso Left - Next < Timeout div 2) of
        false -> queued(Id, Next);
        _ -> none
    end.

-spec queued(rewind_engine:post_id(), pos_integer()) -> queued().
queued(Id, Period) ->
    {Id, Period, rewind_deadline:from_now(Period)}.

%% The engine has consumed the reply for this process, and unparked it. If the place turns out not to
%% be resumable, the restore point joins the stretch around it when its context ends.
-spec handed(reference(), #call{}, handed(), term()) -> term().
handed(Monitor, _, none, Reply) ->
    demonitor(Monitor, [flush]),
    Reply;
handed(Monitor, #call{place = unknown} = Call, Point, Reply) ->
    rewind_driver:capture(fun(Here) -> handed(Monitor, Call#call{place = Here}, Point, Reply) end);
handed(Monitor, #call{place = Place} = Call, {Point, Id, From}, Reply) ->
    rewind_history:add_point(Point, Place, fun(Back) -> resume(Monitor, Call, Back) end, fun() -> drop(Monitor) end),
    Post = #post{id = Id, from = From, kind = {alias, Monitor}, message = {[alias | Monitor], Reply}},
    rewind_history:add_receipt(Post, first),
    rewind_masks:add(Monitor),
    Reply.

-spec timed(#call{}) -> #call{}.
timed(#call{deadline = unset, timeout = Timeout} = Call) -> Call#call{deadline = rewind_deadline:from_now(Timeout)};
timed(Call) -> Call.

-spec expire(reference(), #call{}) -> term().
expire(Monitor, Call) ->
    demonitor(Monitor, [flush]),
    receive
        {[alias | Monitor], Reply} -> finish(Monitor, Call, Reply)
    after 0 -> give_up(Monitor, Call, timeout)
    end.

%% A stable answer. It is not logged: to undo this step is to undo the call.
-spec finish(reference(), #call{}, Reply :: term()) -> term().
finish(Monitor, Call, Reply) ->
    close(Monitor),
    deliver({reply, Reply}, Call).

%% A reply that was held may be behind the callee's death, and without an alias nothing would drop it.
-spec down(reference(), #call{}, Reason :: term()) -> term().
down(Monitor, #call{pid = Pid} = Call, Reason) ->
    _ = ?IS_LOCAL(Pid) andalso rewind_last_words:await(Pid),
    receive
        {Monitor, Reply} -> finish(Monitor, Call, Reply)
    after 0 -> give_up(Monitor, Call, Reason)
    end.

-spec give_up(reference(), #call{}, Reason :: term()) -> no_return().
give_up(Monitor, Call, Reason) ->
    close(Monitor),
    fail(Reason, Call).

-spec close(reference()) -> ok.
close(Monitor) ->
    demonitor(Monitor, [flush]),
    _ = ?IS_IDLE orelse rewind_sync:catch_up(),
    ok.

-spec deliver(result(), #call{}) -> term().
deliver({reply, ?OUTSIDER}, #call{site = Site, original = Original, pid = To}) -> outside(Site, Original, To);
deliver({reply, Reply}, _) -> Reply;
deliver({signal, Reason}, _) -> rewind_ending:die(Reason);
deliver({exit, Reason}, Call) -> fail(Reason, Call).

-spec fail(term(), #call{}) -> no_return().
fail(noconnection, #call{pid = To} = Call) when is_tuple(To); node(To) =/= node() ->
    fail({nodedown, rewind_address:node_of(To)}, Call);
fail(Reason, #call{original = Original}) ->
    exit({Reason, Original}).
