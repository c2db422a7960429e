//! The atoms of the interface with `rewind_nif`.

rustler::atoms! {
    wake_tag = "$rewind_wake",
    rewind_checkpoint, erased, work, patrol, log, save, ok, none,

    // Requests.
    serve, answer, clean, sync, check, commit, rollback, abandon, leave, post, hold, admit, take, observe, receive_bare,
    block, spawned, adopt, started, end, notice, quit, killing, claim, gone, track, hook,
    effect, shared_effect, laggard, pass_laggard, irreversible,
    let_through, active, role, untracked, busy, info, history, status, expire, stats, enlist,
    next_job, finish, shut_down, workers, log_level, panic, buffered, unread, give_way,
    ask_turn, tracked_caller, unwatchable, untrack, starting, last_words, overtaken,

    // Those of timers.
    deputy, act_for,

    // Those of the self-check.
    witness, sightings, dismiss, copy, exit,

    // Their arguments.
    carry_on, report, resume, direct, alias, tell, ask, call, unknown, resumable, not_resumable,
    idle, receiver, server, receive_ = "receive",

    // Other nodes.
    cluster, export, urgent_call, next_packet, accept, resolve, dial, no_session, needless, malformed, version,
    undefined,

    // Results.
    rewound, stable, heavy, not_owner, closed, refused, speculative, wait, queued, ended, outsider,
    bare, needs_place, retry, restoring, restored, vanishing, not_started, relay, hooks, reap, left_behind, rewind,
    open, delayed, settled, rolled_back, send, spawn, on_commit, on_rollback,
    owner, dependency, deadlock, timeout, max_events, lost, nodedown,
    checkpoints, events, held, checks, deadlocks, error, warning, debug, recorded,
}
