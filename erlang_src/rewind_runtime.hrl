%% What the modules of the runtime share.

-include("rewind_protocol.hrl").

%% Dictionary keys. A rollback restores none of these; see rewind_dictionary.
-define(HANDLE, '$rewind_handle').
%% The handle again, once the engine knows that the process takes posts in its receives.
-define(RECEIVER, '$rewind_receiver').
-define(CONTEXTS, '$rewind_contexts').
-define(UNWINDING, '$rewind_unwinding').
-define(SKIPPED, '$rewind_skipped').
-define(MONITORS, '$rewind_monitors').
-define(ALIASES, '$rewind_aliases').
-define(TIMERS, '$rewind_timers').
%% Where a gen_statem's engine stands; see rewind_statem.hrl.
-define(STATEM, '$rewind_statem').
%% The process whose exit stops the behaviour, if it was started with a link.
-define(PARENT, '$rewind_parent').
%% Present if the process may have hooks that have not run.
-define(HOOKED, '$rewind_hooked').
%% Present if the process may be on a tape; see rewind_record.
-define(RECORDED, '$rewind_recorded').
-define(RECORD(Call), _ = get(?RECORDED) =:= undefined orelse rewind_record:Call).
%% The trace flags of the process, as of its last look; see rewind_tracer.
-define(TRACED, '$rewind_traced').
%% Present while the process's parent is blocked until it acknowledges its start.
-define(STARTING, '$rewind_starting').
%% While the process has ended speculatively: what to do once it is back, newest first.
-define(ONCE_BACK, '$rewind_once_back').

%% A behaviour's `{State}' at the start of the running callback. Restore points do keep this key,
%% which is how `terminate' finds the stable state.
-define(BEFORE, '$rewind_before').

%% Stands in the stash for a call that has become a post. A receipt that skipped the call has counted it.
-define(TRACKED, '$rewind_tracked').

%% The reply to a call on another node that has not been made, because the callee is an outsider.
-define(OUTSIDER, '$rewind_outsider').

%% When a transaction's first call looks whether it should stop queueing. The period then doubles.
-define(FIRST_LOOK, 5).
-define(LAST_REMOTE_LOOK, 80).

%% How often a step is run again for a deadlock before its process gets the error.
-define(MAX_DEADLOCKS, 8).

%% Where a captured stack can be resumed.
-record(place, {
    context :: rewind_context:id(),
    frames :: [rewind_stack:frame()],
    %% False under an uninstrumented frame that instrumented code has called.
    resumable :: boolean(),
    %% Why the process is here again, if it is. `tainted' is a `dependency' that it found itself.
    cause = none :: none | tainted | rewind_nif:cause()
}).

%% A restore point. To go back, run `action' with `place' as its continuation.
-record(point, {
    id :: rewind_nif:point(),
    place :: #place{},
    action :: rewind_stack:action(),
    dictionary :: [{term(), term()}],
    transactions :: [rewind_nif:check_id()],
    %% Run if the point is given up other than by going back to it.
    drop :: none | fun(() -> term())
}).

%% A speculative message. For `down' and `exit' it is one that the sender's end implies.
-record(post, {
    id :: rewind_nif:post_id(),
    from :: pid() | {atom(), node()} | rewind_nif:proxy(),
    kind :: direct | {alias, reference()} | {down, reference()} | exit | failed_call,
    message :: term()
}).

%% A stable message that is out of the real mailbox.
-record(bare, {
    message :: term(),
    %% If it was consumed as a post: whose, which, and when it was put back.
    was = none :: none | {pid(), rewind_nif:post_id(), integer()},
    %% It was drained from the real mailbox, and no behaviour has looked at it since.
    unread = false :: boolean()
}).

-record(state, {
    %% Oldest first.
    history = queue:new() :: queue:queue(rewind_history:entry()),
    %% The newest restore point that the history has had, or 0.
    newest = 0 :: non_neg_integer(),
    %% What is received ahead of the real mailbox: messages whose receipt was undone.
    stash = [] :: [#bare{} | #post{}],
    %% What is received behind the real mailbox: the posts that the engine has revealed.
    view = [] :: [#post{}],
    %% The greatest id that has been in the view, and that a behaviour has had a wake-up for.
    revealed = 0 :: non_neg_integer(),
    woken = 0 :: non_neg_integer(),
    %% Known to have no post in either, so that a sync need not go through a long stash.
    postless = false :: boolean(),
    %% How many real messages are older than the posts up to this id.
    backlog = {0, 0} :: {non_neg_integer(), non_neg_integer()},
    %% The processes that it knows to have ended speculatively.
    ended = #{} :: #{pid() | {atom(), node()} => {rewind_nif:post_id(), Reason :: term()}},
    %% Monitors, timers and tables that act as removed.
    masked = #{} :: #{term() => true},
    %% The checkpoints of the transactions that it is in, innermost first.
    transactions = [] :: [rewind_nif:check_id()],
    %% It may have a checkpoint open.
    opened = false :: boolean(),
    %% Set from the moment it must abandon its stack until it has.
    resuming = none :: none | {#point{}, tainted | rewind_nif:cause()},
    %% A rollback from outside that it has to be told of, and whether it has been.
    failure = none :: none | {rewind_nif:cause(), rewind_nif:check_id(), Told :: boolean()},
    %% While either is set, it runs code that has been undone. This is the dictionary from before.
    doomed = none :: none | [{term(), term()}],
    %% Inside `rewind:irreversible/1'.
    untracked = false :: boolean(),
    %% A behaviour's end, on its way to the real engine.
    dying = none :: none | tuple()
}).

-record(options, {
    timeout :: timeout(),
    max_events :: pos_integer() | infinity,
    label = undefined :: term(),
    irreversible = allow :: allow | error,
    retries = 0 :: non_neg_integer(),
    rollback_on_error = false :: boolean(),
    isolation = causal :: causal | serializable,
    record = none :: none | rewind_record:recording(),
    transaction :: boolean(),
    attempt = 1 :: pos_integer(),
    deadlocks = 0 :: non_neg_integer(),
    tainted = 0 :: non_neg_integer(),
    age = none :: none | rewind_nif:check_id()
}).

%% Built by the NIF. An outermost transaction's own copy has its id in place of the resource.
-record(rewind_checkpoint, {id :: rewind_nif:check_id(), resource :: reference() | rewind_nif:check_id()}).

%% Built by the NIF; `Rewind' in the engine explains the fields.
-record(rewind, {
    point :: rewind_nif:point(),
    resume :: none | rewind_nif:point(),
    failure :: none | {rewind_nif:cause(), rewind_nif:check_id()},
    cause :: rewind_nif:cause(),
    vanish :: boolean(),
    keeps_point :: boolean(),
    receipts :: [{rewind_nif:post_id(), speculative | stable}],
    vanished :: [pid()],
    changed :: [pid() | rewind_nif:proxy()]
}).
