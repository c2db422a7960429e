%% @private
%% @doc The requests that a process makes of the engine about itself. One that is heavy moves to a dirty
%% scheduler. `rewind_query' has the others.
-module(rewind_engine).

-export([check/2, commit/1, rollback/2, status/1, active/0, leave/1, abandon/0, quit/0, give_way/0, ask_turn/0]).
-export([sync/0, restored/1, laggard/0, pass_laggard/1]).
-export([post/4, set_buffered/2, hold/2, let_through/1, export/3, call/3, answer/3, serve/1, admit/3, is_unread/1]).
-export([take/2, observe/2, receive_bare/0, track/4, untrack/1, tracked_caller/1, has_last_words/1, overtaken/0]).
-export([effect/0, shared_effect/0, irreversible/1, hook/2, step_token/0]).
-export([spawned/1, adopt/1, claim/2, starting/0, started/0, killing/1, finish/1, notice/2, notice_late/1]).
-export([set_role/1, set_untracked/1, set_unwatchable/1, is_introduced/0, set_introduced/1]).
-export([handle/0, park/1, park_receiver/1, block/2, unpark/0, unpark/1, woken/0, sleep/2]).
-export([await_relays/0, expect_hooks/0, forget_hooks/0, hooks/0]).
-export_type([point/0, post_id/0, check_id/0, segment/0, proxy/0, cause/0, place/0, why/0]).
-export_type([step/1, mode/0, status/0, role/0, route/0, intent/0, post/0, export_kind/0]).

-include("../rewind_runtime.hrl").

-compile({inline, [handle/0, weigh/2, redeemed/1]}).

-type point() :: pos_integer().
-type post_id() :: pos_integer().
-type check_id() :: non_neg_integer().
-type segment() :: {pid() | proxy(), pos_integer()}.
%% In place of a pid: something on another node.
-type proxy() :: non_neg_integer().
-type cause() :: owner | dependency | deadlock | timeout | max_events | lost | {lost, pid() | proxy()} | nodedown.
-type place() :: unknown | resumable | not_resumable.
%% Why a process blocks: on a callee, on a segment turning stable, for a message, or for nothing.
-type why() :: pid() | segment() | 'receive' | idle.
%% A step is not taken if the process has a rollback to learn of, or turns out to be stable.
-type step(Result) :: Result | rewound | stable.
-type check() :: reference() | check_id().
-type mode() :: carry_on | report | abandon | resume.
-type status() :: open | delayed | settled | {rolled_back, cause()}.
-type role() :: unknown | receiver | server.
-type route() :: direct | alias | answer.
%% A token is that of the call which the post answers, or has the shape to answer.
-type intent() :: tell | ask | non_neg_integer() | {Token :: non_neg_integer(), Asks :: boolean()}.
-type export_kind() :: tell | ask | call | urgent_call | notice | spawn | let_through.
-type post() :: {post_id(), From :: pid() | proxy(), direct | alias | notice, Body :: term()}.
-type called() :: ok | {queued, post_id()} | ended | outsider.
-type taken() :: {ok, point() | none} | needs_place | {wait, segment()} | gone | retry.
%% `Floor' is the oldest restore point that is still needed. `Remaining' are the known posts that stand.
-type news() ::
    {#rewind{} | none, Floor :: point() | none, Fresh :: [post()], Remaining :: [post_id()] | none, Aborts :: list()}.

%% @doc Nothing but the process itself will name an `Outermost' checkpoint.
-spec check(#options{}, Outermost :: boolean()) -> step({#rewind_checkpoint{}, point()} | not_started).
check(#options{label = Label} = Options, Outermost) ->
    Request =
        {check, Options#options.timeout, Options#options.max_events, Options#options.irreversible =:= error,
            Options#options.isolation =:= serializable, Options#options.transaction, Options#options.attempt,
            Options#options.age, Label, Outermost},
    weigh(Label, Request).

-spec commit(check()) -> step(clean | settled | speculative | closed | not_owner).
commit(Check) -> run({commit, Check}).

-spec rollback(check(), mode()) -> step(ok | closed | not_owner | not_resumable).
rollback(Check, Mode) -> run({rollback, Check, Mode}).

-spec status(check()) -> {status(), Owner :: pid() | proxy(), Attempt :: pos_integer()}.
status(Check) -> run({status, Check}).

-spec active() -> step([{#rewind_checkpoint{}, Label :: term()}]).
active() -> run(active).

%% @doc Gives up the restore points from this one on, or says what to wait for.
-spec leave(non_neg_integer() | none) -> step(ok | {wait, segment()}).
leave(Since) -> run({leave, Since}).

%% @doc Rolls back the checkpoints that the process has open. True if there were any.
-spec abandon() -> step(boolean()).
abandon() -> run(abandon).

%% @doc Loses the checkpoints that the process takes part in.
-spec quit() -> term().
quit() -> run(quit).

%% @doc True if a checkpoint that has been taken back is to go on without a pause.
-spec give_way() -> step(boolean()).
give_way() -> run(give_way).

-spec ask_turn() -> WaitMillis :: non_neg_integer().
ask_turn() -> run(ask_turn).

-spec sync() -> {news(), Relaying :: boolean() | recorded}.
sync() -> run(sync).

%% @doc The process has undone its effects. Gives the aborts of its undone calls.
-spec restored(boolean()) -> [tuple()].
restored(RunsUndoneCode) -> run({restored, RunsUndoneCode}).

%% @doc Whom the process has to wait for before it is resumed.
-spec laggard() -> {vanishing | restoring, pid()} | none.
laggard() -> run(laggard).

-spec pass_laggard(boolean()) -> ok.
pass_laggard(ForAll) -> run({pass_laggard, ForAll}).

%% @doc After `unknown' it has been posted, and `set_buffered/2' is due.
-spec post(pid(), route(), intent(), Body :: term()) -> step(ok | ended | unknown | bare).
post(To, Route, Intent, Body) -> weigh({post, To, Route, Intent, Body}).

-spec set_buffered(pid(), boolean()) -> term().
set_buffered(Pid, Buffered) -> run({buffered, Pid, Buffered}).

-spec hold(To :: term(), Message :: term()) -> step(ok).
hold(To, Message) -> weigh({hold, rewind_address:key(To), {To, Message}}).

%% @doc Gives what is held for an outsider, which the caller has to send.
-spec let_through(pid() | non_neg_integer()) -> step([{To :: term(), Message :: term()}]).
let_through(Target) -> run({let_through, Target}).

%% @doc What goes to another node loses its sharing in any case, so it is not weighed.
-spec export(node(), export_kind(), Body :: term()) -> step(ok | no_session | needless).
export(Node, Kind, Body) -> run({export, Node, Kind, Body}).

%% @doc Posts a request, and parks the caller if it can.
-spec call(pid(), Message :: tuple(), reference()) -> step({called(), Parked :: boolean()}).
call(To, {_, _, Request} = Message, Monitor) -> weigh(Request, {call, To, Message, Monitor}).

%% @doc Consumes a reply for its parked caller. The engine would send a large one's ticket, so that has to be posted.
-spec answer(pid(), reference(), Reply :: term()) -> step(boolean()).
answer(To, Monitor, Reply) ->
    (is_atom(Reply) orelse not rewind_tickets:is_large(Reply)) andalso run({answer, To, Monitor, Reply}).

%% @doc Consumes the post that a behaviour's wake-up announces, if there is no other news.
-spec serve(post_id()) -> step({post(), point() | none, Floor :: point() | none} | none).
serve(Id) -> run({serve, Id}).

%% @doc False if the call stays in its server's queue.
-spec admit(pid(), post_id(), boolean()) -> step(boolean()).
admit(To, Id, Must) -> run({admit, To, Id, Must}).

-spec is_unread(pid()) -> step(boolean()).
is_unread(Callee) -> run({unread, Callee}).

-spec take(post_id(), place()) -> step(taken()).
take(Id, Place) -> run({take, Id, Place}).

%% @doc Makes the process depend on a post, and leaves that where it is.
-spec observe(post_id(), place()) -> step(taken()).
observe(Id, Place) -> run({observe, Id, Place}).

-spec receive_bare() -> step(HasNews :: boolean()).
receive_bare() -> run(receive_bare).

%% @doc Makes a post of a call that has arrived bare.
-spec track(gen_server:from(), tuple(), tuple(), function() | none) -> step({pid(), post_id()}).
track(From, Call, Abort, StandIn) -> weigh({track, From, Call, Abort, StandIn}).

%% @doc Gives the caller's earlier messages that have been released behind the call.
-spec untrack(gen_server:from()) -> [term()].
untrack(From) -> run({untrack, From}).

%% @doc Who has made the tracked call with this token.
-spec tracked_caller(Token :: non_neg_integer()) -> step(pid() | none).
tracked_caller(Token) -> run({tracked_caller, Token}).

-spec has_last_words(pid()) -> boolean().
has_last_words(Dead) -> run({last_words, Dead}).

%% @doc The dead processes whose signals may have passed their messages.
-spec overtaken() -> [pid()].
overtaken() -> run(overtaken).

-spec effect() -> step(ok).
effect() -> run(effect).

-spec shared_effect() -> step(ok).
shared_effect() -> run(shared_effect).

-spec irreversible(map()) -> step(ok | refused).
irreversible(Report) -> weigh({irreversible, Report}).

-spec hook(on_commit | on_rollback, function()) -> step(ok).
hook(When, Hook) -> weigh({hook, When, Hook}).

%% @doc Lets another process act for the present step; see `rewind_query:act_for/3'.
-spec step_token() -> step(reference()).
step_token() -> run(deputy).

-spec spawned(pid()) -> step(point() | none).
spawned(Child) -> run({spawned, Child}).

-spec adopt(pid()) -> step(point() | none).
adopt(Parent) -> run({adopt, Parent}).

-spec claim(pid(), pid()) -> term().
claim(Child, Ancestor) -> run({claim, Child, Ancestor}).

-spec starting() -> ok.
starting() -> run(starting).

-spec started() -> step(ok).
started() -> run(started).

-spec killing(pid()) -> step(ok | {wait, segment()}).
killing(Victim) -> run({killing, Victim}).

-spec finish(Reason :: term()) -> step(ok).
finish(Reason) -> weigh({'end', Reason}).

%% @doc Posts the news of a speculative end to a watcher. True if there is such an end.
-spec notice(pid(), pid()) -> step(boolean()).
notice(Ended, Watcher) -> run({notice, Ended, Watcher}).

%% @doc The same for a caller that has come after the end.
-spec notice_late(pid()) -> step(boolean()).
notice_late(Caller) -> run({notice, self(), Caller, noproc}).

-spec set_role(role()) -> ok.
set_role(Role) -> run({role, Role}).

-spec set_untracked(boolean()) -> ok.
set_untracked(Untracked) -> run({untracked, Untracked}).

-spec set_unwatchable(boolean()) -> ok.
set_unwatchable(Unwatchable) -> run({unwatchable, Unwatchable}).

-spec weigh(rewind_nif:request()) -> term().
weigh(Request) ->
    weigh(Request, Request).

-spec weigh(Payload :: term(), rewind_nif:request()) -> term().
weigh(Payload, Request) ->
    case not is_atom(Payload) andalso rewind_tickets:is_large(Payload) of
        true -> rewind_tickets:lend(Request, fun run/1);
        false -> run(Request)
    end.

-spec run(rewind_nif:request()) -> term().
run(Request) ->
    Handle = handle(),
    case rewind_nif:run(Handle, Request) of
        heavy -> redeemed(rewind_nif:run_dirty(Handle, Request));
        Result -> redeemed(Result)
    end.

-spec redeemed(term()) -> term().
redeemed({?STORED, Result}) -> rewind_tickets:redeem(Result);
redeemed(Result) -> Result.

-spec handle() -> rewind_nif:handle().
handle() ->
    case get(?HANDLE) of
        undefined -> attach(rewind_nif:attach());
        Handle -> Handle
    end.

-spec attach(rewind_nif:handle() | {erased, rewind_nif:handle()}) -> rewind_nif:handle().
attach({erased, Handle}) ->
    put(?HANDLE, Handle),
    _ = active() =:= stable orelse erased(),
    Handle;
attach(Handle) ->
    put(?HANDLE, Handle),
    Handle.

%% The history went with the dictionary, so nothing can take the process back. Its death loses
%% the checkpoints that it took part in, and leaves none of its speculative state behind.
-spec erased() -> no_return().
erased() ->
    logger:error(
        "~p is killed: uninstrumented code erased its dictionary while it was speculative, "
        "so it cannot be rolled back. Instrument the module that calls erase/0",
        [self()]
    ),
    exit(self(), kill),
    exit(killed).

%% @doc Parks an idle process, as `block/2' does.
-spec park(Key :: reference() | ?WAKE) -> boolean().
park(Key) ->
    rewind_nif:park(handle(), Key).

%% @doc The same, unless the process has yet to be introduced.
-spec park_receiver(Key :: reference() | ?WAKE) -> boolean() | unknown.
park_receiver(Key) ->
    case get(?RECEIVER) of
        undefined -> unknown;
        Handle -> rewind_nif:park(Handle, Key)
    end.

%% @doc Whether the engine has been told what there is to know of the process's receives.
-spec is_introduced() -> boolean().
is_introduced() ->
    get(?RECEIVER) =/= undefined.

-spec set_introduced(boolean()) -> term().
set_introduced(true) -> put(?RECEIVER, handle());
set_introduced(false) -> erase(?RECEIVER).

%% @doc Unparks a process that has received its wake-up.
-spec woken() -> boolean().
woken() ->
    rewind_nif:unpark(get(?HANDLE)).

%% @doc Parks the process, which must then receive `{?WAKE, Key}' or unpark before it runs any
%% other code. False if it has to sync instead.
-spec block(why(), Key :: reference() | ?WAKE) -> boolean().
block(Why, Key) ->
    run({block, Why, Key}) =:= true.

%% @doc Unparks a process that has not received its wake-up.
-spec unpark() -> ok.
unpark() ->
    unpark(ok).

%% @doc The same, as the last call of a function that has this result.
-spec unpark(Result) -> Result.
unpark(Result) ->
    case rewind_nif:unpark(get(?HANDLE)) of
        false ->
            Result;
        true ->
            %% The wake-ups with an integer are a behaviour's, and keep their place.
            receive
                {?WAKE, Key} when not is_integer(Key) -> Result
            after 0 -> Result
            end
    end.

%% @doc Blocks until the engine has news.
-spec sleep(why(), timeout()) -> news | timeout.
sleep(Why, Timeout) ->
    Key = make_ref(),
    case block(Why, Key) of
        false ->
            news;
        true ->
            receive
                {?WAKE, Key} ->
                    _ = woken(),
                    news
            after Timeout ->
                unpark(),
                timeout
            end
    end.

%% @doc Returns once no worker carries a message of this process, which the next could overtake.
-spec await_relays() -> ok.
await_relays() ->
    await_relays(50).

-spec await_relays(integer()) -> ok.
await_relays(Spins) ->
    case run(busy) of
        {false, _} ->
            ok;
        {true, _} when Spins > 0 ->
            erlang:yield(),
            await_relays(Spins - 1);
        {true, _} ->
            ok = rewind_services:ensure_started(),
            timer:sleep(1),
            await_relays(0)
    end.

%% @doc Makes `hooks/0' ask the engine, which counts a rollback on its way to other nodes as a hook.
-spec expect_hooks() -> ok.
expect_hooks() ->
    put(?HOOKED, true),
    ok.

-spec forget_hooks() -> term().
forget_hooks() ->
    erase(?HOOKED).

%% @doc How far the process's hooks that are due have got.
-spec hooks() -> none | running | done.
hooks() ->
    case get(?HOOKED) =/= undefined andalso run(busy) of
        false -> none;
        {_, true} -> running;
        {_, false} -> done
    end.
