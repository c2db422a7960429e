//! What the rules of a group are given of the world outside it.

use crate::base::{Cause, Counter, Error, Host, Mode, Pid, SegId};
use crate::state::{Group, OFF, ON, Process, Registry, Work};
use rustc_hash::FxHashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, SeqCst};

pub struct Context<'a, T> {
    pub(crate) registry: &'a Registry<T>,
    pub(crate) host: &'a dyn Host<T>,
    pub(crate) protocol: &'a dyn Protocol<T>,
}

/// The say that other nodes have in a group. It is called only for one that has [`Group::remote`] ties.
pub(crate) trait Protocol<T> {
    /// An operation on the group is about to end.
    fn after_operation(&self, cx: &Context<'_, T>, group: &mut Group<T>);
    /// Whether the checkpoint that starts here is this node's to roll back.
    fn may_undo(&self, cx: &Context<'_, T>, group: &mut Group<T>, start: SegId, cause: Cause) -> bool;
    fn before_undo(&self, cx: &Context<'_, T>, group: &mut Group<T>, undo: Undo<'_>);
    /// The process is lost, and what this node could roll back for that has been.
    fn after_loss(&self, cx: &Context<'_, T>, group: &mut Group<T>, pid: Pid);
}

/// A rollback to `start` that is about to remove `dead`.
pub(crate) struct Undo<'a> {
    pub start: SegId,
    pub cause: Cause,
    pub mode: Mode,
    pub dead: &'a FxHashSet<SegId>,
    /// If the owner carries on: what it keeps depending on. The protocol may replace them.
    pub sources: Option<&'a mut Vec<SegId>>,
    /// The serializable step that goes on with what it has seen.
    pub reader: Option<SegId>,
}

impl<T> Context<'_, T> {
    pub(crate) fn count(&self, counter: Counter, amount: i64) {
        self.registry.counters.add(counter, amount);
    }

    pub(crate) fn keep_patrolling(&self) {
        if self.registry.patrolling.load(SeqCst) != ON && self.registry.patrolling.swap(ON, SeqCst) == OFF {
            self.host.summon_janitor();
        }
    }

    /// Refuses work that is `heavy` on a thread that may not block.
    pub(crate) fn afford(&self, heavy: impl FnOnce() -> bool) -> Result<(), Error> {
        if !self.host.may_block() && heavy() { Err(Error::Heavy) } else { Ok(()) }
    }

    /// Puts the process on the janitor's list.
    pub(crate) fn look_after(&self, process: &Arc<Process<T>>) {
        if !process.unwoken.load(Acquire) && !process.unwoken.swap(true, AcqRel) {
            self.registry.unwoken.lock().push(process.clone());
            self.keep_patrolling();
        }
    }

    pub(crate) fn enqueue(&self, affinity: Pid, work: Work<T>, awaited_by: Vec<Arc<Process<T>>>) {
        self.registry.jobs.enqueue(self.host, affinity, work, awaited_by);
    }
}
