//! The janitor's rounds: what needs the passing of time to be noticed.

use crate::engine::{OFF, ON, STOPPING};
use crate::group::Group;
use crate::{Cause, CheckId, Checkpoint, Ops, Pid, Process, Status};
use rustc_hash::FxHashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release, SeqCst};
use std::time::Duration;

impl<T> Ops<'_, T> {
    /// One round, from a thread that may block. False if there is no need for another.
    /// A request that lies unread for `patience` is logged.
    pub fn patrol(self, patience: Duration) -> bool {
        self.patrol_and(patience, true)
    }

    /// The same, but only with `tidy` does it wake the processes that have history to free. Under
    /// load their next request is likely to do that for nothing.
    pub fn patrol_and(self, patience: Duration, tidy: bool) -> bool {
        let mut done = FxHashSet::<CheckId>::default();
        for checkpoint in self.unsettled() {
            if !done.contains(&checkpoint.id) {
                // It fails only if the checkpoint has been closed meanwhile.
                let _ = self.in_group(&checkpoint.owner, |group| {
                    done.extend(group.checks.keys());
                    group.patrol(self, patience);
                    Ok(())
                });
            }
        }
        self.patrol_cluster();
        let has_stamps = self.patrol_stamps();
        let has_lines = self.patrol_lines();
        let untidy = if tidy { std::mem::take(&mut *self.engine.untidy.lock()) } else { Vec::new() };
        for process in untidy {
            process.untidy.store(false, Release);
            if process.has_news() {
                process.ring(self.host, None);
            }
        }
        let is_busy =
            || !self.engine.checkpoints.is_empty() || !self.engine.untidy.lock().is_empty() || self.tables().is_busy();
        if has_stamps || has_lines || is_busy() {
            return true;
        }
        self.engine.patrolling.store(STOPPING, SeqCst);
        // Whoever made work since the first look may have seen the patrol still on.
        let next = if is_busy() { ON } else { OFF };
        self.engine.patrolling.compare_exchange(STOPPING, next, SeqCst, SeqCst).is_err() || next == ON
    }

    /// Puts the process on the janitor's list.
    pub(crate) fn look_after(self, process: &Arc<Process<T>>) {
        if !process.untidy.load(Acquire) && !process.untidy.swap(true, AcqRel) {
            self.engine.untidy.lock().push(process.clone());
            self.keep_patrolling();
        }
    }

    /// Rolls back every open checkpoint, from a thread that may block.
    pub fn shut_down(self) {
        while self
            .unsettled()
            .iter()
            .filter(|checkpoint| checkpoint.is_open() && !checkpoint.owner().is_proxy())
            .any(|c| self.expire(c, Cause::Lost(Pid::NOBODY)).is_ok())
        {}
    }

    fn unsettled(self) -> Vec<Arc<Checkpoint<T>>> {
        let mut checkpoints: Vec<_> = self.engine.checkpoints.iter().map(|entry| entry.value().clone()).collect();
        checkpoints.sort_unstable_by_key(|checkpoint| checkpoint.id);
        checkpoints
    }
}

impl<T> Group<T> {
    fn patrol(&mut self, ops: Ops<'_, T>, patience: Duration) {
        self.thin_crowd(ops);
        self.admit_the_needed(ops);
        let mut ids: Vec<CheckId> = self.checks.keys().copied().collect();
        ids.sort_unstable();
        let mut owners = FxHashSet::default();
        let workers = self.workers();
        for id in ids {
            let Some(check) = self.checks.get(&id) else { continue };
            match check.checkpoint.status() {
                // Its timer may have fired while it was delayed.
                Status::Open if check.checkpoint.is_overdue() => self.fail(ops, id, Cause::Timeout),
                // A join can close a cycle without anybody blocking.
                Status::Open if owners.insert(check.start.pid) => self.break_cycle(ops, check.start.pid, &workers),
                Status::Delayed => self.review_delay(ops, id),
                _ => {}
            }
        }
        self.warn_of_standstills(ops, patience);
        self.patrol_border(ops);
    }
}
