//! The janitor's rounds: what needs the passing of time to be noticed.

use super::engine::Ops;
use crate::base::{Cause, CheckId, Pid, Status};
use crate::group::Context;
use crate::state::{Checkpoint, Group, OFF, ON, STOPPING};
use rustc_hash::FxHashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::Duration;

impl<T> Ops<'_, T> {
    /// One round, from a thread that may block. False if there is no need for another.
    /// A request that lies unread for `patience` is logged.
    pub fn patrol(&self, patience: Duration) -> bool {
        self.patrol_and(patience, true)
    }

    /// The same, but only with `tidy` does it wake the processes that have history to free. Under
    /// load their next request is likely to do that for nothing.
    pub fn patrol_and(&self, patience: Duration, tidy: bool) -> bool {
        let mut done = FxHashSet::<CheckId>::default();
        for checkpoint in self.unsettled() {
            if !done.contains(&checkpoint.id) {
                // It fails only if the checkpoint has been closed meanwhile.
                let _ = self.in_group(&checkpoint.owner, |group| {
                    done.extend(group.checks.keys());
                    group.patrol(self, patience);
                    self.cluster().patrol_group(group);
                    Ok(())
                });
            }
        }
        self.cluster().patrol();
        let has_stamps = self.patrol_stamps();
        let has_lines = self.patrol_lines();
        let unwoken = if tidy { std::mem::take(&mut *self.registry.unwoken.lock()) } else { Vec::new() };
        for process in unwoken {
            process.unwoken.store(false, Release);
            if process.has_news() {
                process.wake(self.host, None);
            }
        }
        let is_busy = || {
            !self.registry.checkpoints.is_empty()
                || !self.registry.unwoken.lock().is_empty()
                || self.engine.cluster().is_busy()
        };
        if has_stamps || has_lines || is_busy() {
            return true;
        }
        self.registry.patrolling.store(STOPPING, SeqCst);
        // Whoever made work since the first look may have seen the patrol still on.
        let next = if is_busy() { ON } else { OFF };
        self.registry.patrolling.compare_exchange(STOPPING, next, SeqCst, SeqCst).is_err() || next == ON
    }

    /// Rolls back every open checkpoint, from a thread that may block.
    pub fn shut_down(&self) {
        while self
            .unsettled()
            .iter()
            .filter(|checkpoint| checkpoint.is_open() && !checkpoint.owner().is_proxy())
            .any(|c| self.expire(c, Cause::Lost(Pid::NOBODY)).is_ok())
        {}
    }

    fn unsettled(&self) -> Vec<Arc<Checkpoint<T>>> {
        let mut checkpoints: Vec<_> = self.registry.checkpoints.iter().map(|entry| entry.value().clone()).collect();
        checkpoints.sort_unstable_by_key(|checkpoint| checkpoint.id);
        checkpoints
    }
}

impl<T> Group<T> {
    fn patrol(&mut self, cx: &Context<'_, T>, patience: Duration) {
        self.thin_crowd(cx);
        self.admit_the_needed(cx);
        let mut ids: Vec<CheckId> = self.checks.keys().copied().collect();
        ids.sort_unstable();
        let mut owners = FxHashSet::default();
        let workers = self.workers();
        for id in ids {
            let Some(check) = self.checks.get(&id) else { continue };
            match check.checkpoint.status() {
                // Its timer may have fired while it was delayed.
                Status::Open if check.checkpoint.is_overdue() => self.fail(cx, id, Cause::Timeout),
                // A join can close a cycle without anybody blocking.
                Status::Open if owners.insert(check.start.pid) => self.break_cycle(cx, check.start.pid, &workers),
                Status::Delayed => self.review_delay(cx, id),
                _ => {}
            }
        }
        self.warn_of_standstills(cx, patience);
    }
}
