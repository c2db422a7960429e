%% What the modules of the runtime share.

-include("rewind_protocol.hrl").

%% The dictionary keys, by their owners. A rollback restores only the last group; see rewind_dictionary.
%% rewind_engine. ?RECEIVER is the handle again, once the process has been introduced.
-define(HANDLE, '$rewind_handle').
-define(RECEIVER, '$rewind_receiver').
-define(HOOKED, '$rewind_hooked').
%% rewind_record: present if the process may be on a tape.
-define(RECORDED, '$rewind_recorded').
%% rewind_tracer: the trace flags of the process, as of its last look.
-define(TRACED, '$rewind_traced').
%% rewind_context.
-define(CONTEXTS, '$rewind_contexts').
%% rewind_monitor_notes, rewind_alias_notes and rewind_timer_notes.
-define(MONITORS, '$rewind_monitors').
-define(ALIASES, '$rewind_aliases').
-define(TIMERS, '$rewind_timers').
%% rewind_role, which also owns ?GAP.
-define(STATEM, '$rewind_statem').
-define(PARENT, '$rewind_parent').
%% rewind_lifecycle.
-define(STARTING, '$rewind_starting').
-define(ONCE_BACK, '$rewind_once_back').

%% These last for one operation of rewind_stack, rewind_mailbox, rewind_discard and rewind_relink.
-define(UNWINDING, '$rewind_unwinding').
-define(SKIPPED, '$rewind_skipped').
-define(DISCARDS, '$rewind_discards').
-define(RELINKS, '$rewind_relinks').

%% rewind_role.
-define(CALLBACK_STATE, '$rewind_before').
%% rewind_link_notes: the options of the links that have any, which the VM does not tell.
-define(LINK_OPTIONS, '$rewind_link_options').
%% rewind_heir: the size at which to look for deleted tables, and each table's data.
-define(HEIRS, '$rewind_heirs').
%% rewind_gen_server: the timeout or hibernation that the engine was last asked for, which a wake-up must not cancel.
-define(NEXT, '$rewind_next').

%% The two tests of a key that are made in place, since every fast path has them.
-define(IS_IDLE, (get(?STATE) =:= undefined)).
-define(RECORD(Call), _ = get(?RECORDED) =:= undefined orelse Call).

-define(IS_LOCAL(Pid), (is_pid(Pid) andalso node(Pid) =:= node())).
-define(IS_TIMEOUT(T), (T =:= infinity orelse (is_integer(T) andalso T >= 0 andalso T =< 16#FFFFFFFF))).

%% Tags a result of the engine that has tickets in it.
-define(STORED, '$rewind_stored').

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
    %% Why the process is here again, if it is. `own_failure' is a `dependency' that it found itself.
    cause = none :: none | own_failure | rewind_engine:cause()
}).

%% A restore point. To go back, run `action' with `place' as its continuation.
-record(point, {
    id :: rewind_engine:point(),
    place :: #place{},
    action :: rewind_stack:action(),
    dictionary :: [{term(), term()}],
    transactions :: [rewind_engine:check_id()],
    %% Run if the point is given up other than by going back to it.
    drop :: none | fun(() -> term())
}).

%% A speculative message. For `down' and `exit' it is one that the sender's end implies.
-record(post, {
    id :: rewind_engine:post_id(),
    from :: pid() | {atom(), node()} | rewind_engine:proxy(),
    kind :: direct | {alias, reference()} | {down, reference()} | exit | failed_call,
    message :: term()
}).

%% A stable message that is out of the real mailbox.
-record(bare, {
    message :: term(),
    %% If it was consumed as a post: whose, which, and when it was put back.
    was = none :: none | {pid(), rewind_engine:post_id(), integer()},
    %% It was drained from the real mailbox, and no behaviour has looked at it since.
    unread = false :: boolean()
}).

-define(MESSAGE(Item), (if is_record(Item, bare) -> Item#bare.message; true -> Item#post.message end)).
%% Whether a post of this kind has been sent, and not only implied by an end.
-define(IS_SENT(Kind), (Kind =:= direct orelse (is_tuple(Kind) andalso element(1, Kind) =:= alias))).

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
    own_failures = 0 :: non_neg_integer(),
    age = none :: none | rewind_engine:check_id()
}).

%% Built by the NIF. An outermost transaction's own copy has its id in place of the resource.
-record(rewind_checkpoint, {id :: rewind_engine:check_id(), resource :: reference() | rewind_engine:check_id()}).

%% Built by the NIF; `Rewind' in the engine explains the fields.
-record(rewind, {
    point :: rewind_engine:point(),
    resume :: none | rewind_engine:point(),
    failure :: none | {rewind_engine:cause(), rewind_engine:check_id()},
    cause :: rewind_engine:cause(),
    vanish :: boolean(),
    keeps_point :: boolean(),
    receipts :: [{rewind_engine:post_id(), speculative | stable}],
    vanished :: [pid()],
    changed :: [pid() | rewind_engine:proxy()]
}).
