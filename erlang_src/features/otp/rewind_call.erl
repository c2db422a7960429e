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

-compile({inline, [tag/2]}).

-type original() :: {module(), atom(), Arguments :: list()}.

-type queued() :: {rewind_nif:post_id(), Period :: pos_integer(), NextLook :: rewind_receive:deadline()}.

-record(call, {
    site :: rewind_effects:site(),
    %% The function that was called, for its exit reason and for calls that are not tracked.
    original :: original(),
    pid :: pid() | {atom(), node()},
    label :: atom(),
    request :: term(),
    timeout :: timeout(),
    deadline :: rewind_receive:deadline() | unset,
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
call(Site, Original, Server, Label, Request, Timeout) when
    Timeout =:= infinity; is_integer(Timeout), Timeout >= 0, Timeout =< 16#FFFFFFFF
->
    case rewind_callee:where(Server) of
        Pid when is_pid(Pid), node(Pid) =:= node(), Pid =/= self() ->
            case get(?STATE) of
                undefined -> plain(Site, Original, Pid, Label, Request, Timeout);
                #state{untracked = true} -> outside(Site, Original, Pid);
                #state{} -> speculate(new(Site, Original, Pid, Label, Request, Timeout))
            end;
        Nobody when Nobody =:= undefined; Nobody =:= self() ->
            original(Original);
        Remote ->
            case is_alive() andalso rewind_cluster:is_remote(Remote) andalso not (rewind_state:read())#state.untracked of
                true -> remote(new(Site, Original, Remote, Label, Request, Timeout));
                false -> outside(Site, Original, Remote)
            end
    end;
call(_, Original, _, _, _, _) ->
    original(Original).

-spec new(rewind_effects:site(), original(), pid() | {atom(), node()}, atom(), term(), timeout()) -> #call{}.
new(Site, Original, To, Label, Request, Timeout) ->
    #call{site = Site, original = Original, pid = To, label = Label, request = Request, timeout = Timeout, deadline = unset}.

-spec entered(Alias :: reference(), #call{}) -> #call{}.
entered(Alias, Call) ->
    Call#call{entry = rewind_nif:own_alias(Alias)}.

-spec original(original()) -> term().
original({Module, Function, Arguments}) ->
    apply(Module, Function, Arguments).

-spec outside(rewind_effects:site(), original(), term()) -> term().
outside(Site, {_, Function, _} = Original, Server) ->
    _ = get(?STATE) =:= undefined orelse begin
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
    receive
        {[alias | Monitor], Reply} ->
            demonitor(Monitor, [flush]),
            Reply;
        {Monitor, Reply} ->
            demonitor(Monitor, [flush]),
            Reply;
        {'DOWN', Monitor, _, _, Reason} ->
            down(Monitor, new(Site, Original, Pid, Label, Request, Timeout), Reason)
    after if Timeout =:= 0 -> 0; true -> ?GRACE end ->
        Left = if Timeout =:= infinity -> infinity; true -> max(0, Timeout - ?GRACE) end,
        overdue(Monitor, entered(Monitor, new(Site, Original, Pid, Label, Request, Left)))
    end.

-spec overdue(reference(), #call{}) -> term().
overdue(Monitor, #call{timeout = Timeout} = Call) ->
    Handle = rewind_engine:handle(),
    case rewind_nif:park(Handle, Monitor) of
        true ->
            receive
                {[alias | Monitor], Reply} ->
                    rewind_engine:unpark(),
                    demonitor(Monitor, [flush]),
                    Reply;
                {Monitor, Reply} ->
                    rewind_engine:unpark(),
                    demonitor(Monitor, [flush]),
                    Reply;
                {'DOWN', Monitor, _, _, Reason} ->
                    rewind_engine:unpark(),
                    down(Monitor, Call, Reason);
                {?WAKE, Monitor} ->
                    _ = rewind_nif:unpark(Handle),
                    again(Monitor, Call)
            after Timeout ->
                rewind_engine:unpark(),
                expire(Monitor, Call)
            end;
        false ->
            again(Monitor, Call)
    end.

-spec remote(#call{}) -> term().
remote(#call{pid = To} = Fresh) ->
    Monitor = monitor(process, To, [{alias, demonitor}]),
    Call = entered(Monitor, Fresh),
    Message = {Call#call.label, {self(), [alias | Monitor]}, Call#call.request},
    case get(?STATE) =/= undefined andalso guarded(Monitor, fun() -> rewind_cluster:call(To, Monitor, Message, Call#call.timeout) end) of
        ok ->
            look(Monitor, Call#call{late = is_map_key(To, (rewind_state:read())#state.ended)});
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
    ?RECORD(at(Fresh#call.site)),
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
            _ = rewind_engine:run({notice, Pid, self()}),
            again(Monitor, Call#call{late = true});
        stable ->
            Pid ! Message,
            look(Monitor, Call);
        {outsider, _} ->
            demonitor(Monitor, [flush]),
            rewind_history:sync(),
            case rewind_state:is_speculative() andalso is_process_alive(Pid) of
                true -> outside(Call#call.site, Call#call.original, Pid);
                false -> original(Call#call.original)
            end
    end.

-spec post(pid(), term(), reference()) -> term().
post(Pid, Message, Monitor) ->
    Request = {call, Pid, Message, Monitor},
    try
        case rewind_history:step(Request) of
            {outsider, _} = Outsider ->
                case rewind_callee:is_managed(Pid) of
                    true -> rewind_history:step(Request);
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
    #state{stash = Before} = rewind_state:read(),
    guarded(Monitor, fun rewind_history:sync/0),
    Call#call{stashed = Stashed orelse (rewind_state:read())#state.stash =/= Before}.

-spec look(reference(), #call{}) -> term().
look(Monitor, #call{pid = Pid} = Call) ->
    #state{stash = Stash, view = View, ended = Ended} = rewind_state:read(),
    case reply_in(Monitor, if Call#call.stashed -> Stash ++ View; true -> View end) of
        #post{message = {_, Reply}} = Post ->
            take(Monitor, Call, Post, {reply, Reply});
        #bare{message = Message} ->
            rewind_discard:about([{alias, Monitor}, {from, Monitor}, {down, Monitor}]),
            case Message of
                {_, Reply} -> finish(Monitor, Call, Reply);
                {_, _, _, _, Reason} -> give_up(Monitor, Call, Reason)
            end;
        none when is_map_key(Pid, Ended) ->
            #{Pid := {Id, Reason}} = Ended,
            receive
                {[alias | Monitor], Reply} -> finish(Monitor, Call, Reply);
                {Monitor, Reply} -> finish(Monitor, Call, Reply)
            after 0 ->
                Post = #post{id = Id, from = Pid, kind = failed_call},
                take(Monitor, Call, Post, {exit, case is_late(Call) of true -> noproc; false -> Reason end})
            end;
        none ->
            case rewind_link:fatal_in_call() of
                none -> block(Monitor, Call, if node(Pid) =:= node() -> Pid; true -> 'receive' end);
                #post{message = {_, _, Reason}} = Signal -> take(Monitor, Call, Signal, {signal, Reason})
            end
    end.

%% That end may have been undone since, and this one be the call's own doing.
-spec is_late(#call{}) -> boolean().
is_late(#call{late = true, pid = Pid}) when is_pid(Pid), node(Pid) =:= node() -> rewind_engine:run({unread, Pid}) =:= true;
is_late(#call{late = Late}) -> Late.

-spec reply_in(reference(), [#bare{} | #post{}]) -> #bare{} | #post{} | none.
reply_in(_, []) ->
    none;
reply_in(Monitor, [Item | Items]) ->
    case is_reply(Monitor, rewind_mailbox:message(Item)) of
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
    case guarded(Monitor, fun() -> rewind_mailbox:consume(Post, none, Place, Resume, fun() -> drop(Monitor) end) end) of
        consumed ->
            demonitor(Monitor, [flush]),
            deliver(Result, Call);
        restore_point ->
            rewind_monitor:mask(Monitor),
            deliver(Result, Call);
        needs_place ->
            rewind_stack:capture(fun(Here) -> take(Monitor, Call#call{place = Here}, Post, Result) end);
        retry ->
            look(Monitor, Call#call{stashed = true});
        {wait, Segment} ->
            block(Monitor, Call, Segment)
    end.

-spec drop(reference()) -> ok.
drop(Monitor) ->
    rewind_monitor:remove(Monitor),
    rewind_discard:about([{from, Monitor}]).

-spec resume(reference(), #call{}, #place{}) -> term().
resume(Monitor, #call{deadlocks = ?MAX_DEADLOCKS}, #place{cause = deadlock}) ->
    cancel(Monitor),
    rewind_error:raise({rolled_back, deadlock});
resume(Monitor, #call{deadlocks = Deadlocks} = Earlier, #place{cause = Cause} = Place) ->
    Count = if Cause =:= deadlock -> Deadlocks + 1; true -> Deadlocks end,
    again(Monitor, Earlier#call{deadline = unset, late = false, stashed = true, place = Place, deadlocks = Count}).

-spec block(reference(), #call{}, rewind_nif:why()) -> term().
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
    Left = if Deadline =:= unset -> Timeout; true -> rewind_receive:remaining(Deadline) end,
    {Left, case Queued of none -> Left; {_, _, NextLook} -> min(Left, rewind_receive:remaining(NextLook)) end}.

-spec parked(reference(), #call{}) -> term().
parked(Monitor, #call{pid = Pid} = Call) ->
    {Left, Wait} = times(Call),
    receive
        {?WAKE, Monitor, Point, Reply} ->
            handed(Monitor, Call, Point, Reply);
        {?WAKE, Monitor} ->
            _ = rewind_nif:unpark(get(?HANDLE)),
            Synced = sync(Monitor, Call),
            case reply_in(Monitor, (rewind_state:read())#state.view) of
                none -> look(Monitor, timed(Synced));
                _ -> look(Monitor, Synced)
            end;
        {[alias | Monitor], Reply} ->
            answered(Monitor, Call, Reply);
        {Monitor, Reply} ->
            answered(Monitor, Call, Reply);
        {'DOWN', Monitor, _, _, Reason} ->
            rewind_engine:unpark(),
            %% The engine may hear of the death later than this, and it decides what is lost.
            ok = if node(Pid) =:= node() -> rewind_nif:ask_dirty({gone, Pid}); true -> rewind_cluster:gone(Pid, Reason) end,
            receive
                {?WAKE, Monitor, Point, Reply} -> handed(Monitor, Call, Point, Reply)
            after 0 -> down(Monitor, Call, Reason)
            end
    after Wait ->
        rewind_engine:unpark(),
        elapsed(Monitor, Call, Left, Wait)
    end.

-spec elapsed(reference(), #call{}, Left :: timeout(), Waited :: non_neg_integer()) -> term().
elapsed(Monitor, Call, Left, Waited) ->
    Still = requeue(Call, if Left =:= infinity -> infinity; true -> Left - Waited end),
    receive
        {?WAKE, Monitor, Point, Reply} -> handed(Monitor, Call, Point, Reply)
    after 0 ->
        case Waited =:= Left of
            true -> expire(Monitor, Call);
            false -> look(Monitor, (timed(Call))#call{queued = Still})
        end
    end.

%% A call spends at most half of its timeout in the queue.
-spec requeue(#call{}, Left :: timeout()) -> none | queued().
requeue(#call{queued = none}, _) ->
    none;
requeue(#call{pid = Pid, queued = {Id, Period, _}, timeout = Timeout}, Left) ->
    Next = min(2 * Period, ?RAREST_LOOK),
    case rewind_engine:run({admit, Pid, Id, Timeout =/= infinity andalso Left - Next < Timeout div 2}) of
        false -> queued(Id, Next);
        _ -> none
    end.

-spec queued(rewind_nif:post_id(), pos_integer()) -> queued().
queued(Id, Period) ->
    {Id, Period, rewind_receive:deadline(Period)}.

%% A server may answer twice, and the engine has already counted the one that it handed over.
-spec answered(reference(), #call{}, term()) -> term().
answered(Monitor, Call, Bare) ->
    rewind_engine:unpark(),
    receive
        {?WAKE, Monitor, Point, Reply} -> handed(Monitor, Call, Point, Reply)
    after 0 -> finish(Monitor, Call, Bare)
    end.

%% The engine has consumed the reply for this process, and unparked it. If the place turns out not to
%% be resumable, the restore point joins the stretch around it when its context ends.
-spec handed(reference(), #call{}, none | {rewind_nif:point(), rewind_nif:post_id(), pid()}, term()) -> term().
handed(Monitor, _, none, Reply) ->
    demonitor(Monitor, [flush]),
    Reply;
handed(Monitor, #call{place = unknown} = Call, Point, Reply) ->
    rewind_stack:capture(fun(Here) -> handed(Monitor, Call#call{place = Here}, Point, Reply) end);
handed(Monitor, #call{place = Place} = Call, {Point, Id, From}, Reply) ->
    rewind_history:add_point(Point, Place, fun(Back) -> resume(Monitor, Call, Back) end, fun() -> drop(Monitor) end),
    Post = #post{id = Id, from = From, kind = {alias, Monitor}, message = {[alias | Monitor], Reply}},
    rewind_history:add({received, Post, first}),
    rewind_monitor:mask(Monitor),
    Reply.

-spec timed(#call{}) -> #call{}.
timed(#call{deadline = unset, timeout = Timeout} = Call) -> Call#call{deadline = rewind_receive:deadline(Timeout)};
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
    _ = is_pid(Pid) andalso node(Pid) =:= node() andalso rewind_last_words:await(Pid),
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
    _ = get(?STATE) =:= undefined orelse rewind_history:sync(),
    ok.

-spec deliver(result(), #call{}) -> term().
deliver({reply, ?OUTSIDER}, #call{site = Site, original = Original, pid = To}) -> outside(Site, Original, To);
deliver({reply, Reply}, _) -> Reply;
deliver({signal, Reason}, _) -> rewind_ending:die(Reason);
deliver({exit, Reason}, Call) -> fail(Reason, Call).

-spec fail(term(), #call{}) -> no_return().
fail(noconnection, #call{pid = To} = Call) when is_tuple(To); node(To) =/= node() ->
    fail({nodedown, rewind_cluster:node_of(To)}, Call);
fail(Reason, #call{original = Original}) ->
    exit({Reason, Original}).
