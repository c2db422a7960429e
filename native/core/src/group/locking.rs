//! The locking of groups, and what every operation on one ends with.
//!
//! Lock order: groups (by address), then a table shard, a process's own locks, a job queue, the
//! lines or the cluster's tables.

use super::context::Context;
use crate::base::{Error, MutexGuard, Pid, lock_briefly};
use crate::state::{Group, Member, Process, Shared};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

impl<T> Context<'_, T> {
    fn lock<'g>(&self, shared: &'g Shared<T>) -> Result<MutexGuard<'g, Group<T>>, Error> {
        if self.host.may_block() {
            return Ok(shared.lock());
        }
        lock_briefly(shared).filter(|group| !group.is_due_to_grow()).ok_or(Error::Heavy)
    }

    /// Runs `step` on the group of `process`, or fails with `Stable` if it is in none.
    pub(crate) fn in_group<R>(
        &self,
        process: &Process<T>,
        step: impl FnOnce(&mut Group<T>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        loop {
            let shared = process.group.lock().clone().ok_or(Error::Stable)?;
            let mut group = self.lock(&shared)?;
            if group.members.contains_key(&process.pid) {
                return group.run(self, step);
            }
        }
    }

    /// The same, in a new group if need be.
    pub(crate) fn in_any_group<R>(
        &self,
        process: &Arc<Process<T>>,
        step: impl FnOnce(&mut Group<T>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        loop {
            let known = process.group.lock().clone();
            let is_new = known.is_none();
            let shared = known.unwrap_or_else(|| Self::empty_group(process));
            let mut group = self.lock(&shared)?;
            if group.members.contains_key(&process.pid) || is_new && self.enrol(&shared, &mut group, process) {
                return group.run(self, step);
            }
        }
    }

    /// Runs `step` on the group of `process`, once `other` is in it too.
    pub(crate) fn in_joint_group<R>(
        &self,
        process: &Process<T>,
        other: &Arc<Process<T>>,
        step: impl FnOnce(&mut Group<T>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        loop {
            let ours = process.group.lock().clone().ok_or(Error::Stable)?;
            let theirs = other.group.lock().clone();
            if let Some(theirs) = theirs.filter(|theirs| !Arc::ptr_eq(theirs, &ours)) {
                self.merge((process.pid, &ours), (other.pid, &theirs))?;
                continue;
            }
            let mut group = self.lock(&ours)?;
            if group.members.contains_key(&process.pid)
                && (group.members.contains_key(&other.pid) || self.enrol(&ours, &mut group, other))
            {
                return group.run(self, step);
            }
        }
    }

    /// A group that nothing else points to has no members, but still has its allocations.
    fn empty_group(process: &Process<T>) -> Shared<T> {
        let mut last_group = process.last_group.lock();
        last_group.take_if(|last_group| Arc::strong_count(last_group) > 1);
        last_group.get_or_insert_default().clone()
    }

    /// False if the process has joined another group meanwhile.
    fn enrol(&self, shared: &Shared<T>, group: &mut Group<T>, process: &Arc<Process<T>>) -> bool {
        {
            let mut slot = process.group.lock();
            if slot.is_some() {
                return false;
            }
            *slot = Some(shared.clone());
        }
        if !process.watched.load(Acquire) {
            process.watched.store(true, Release);
            if !self.host.watch(process.pid) {
                process.dead.store(true, Release);
            }
        }
        let mut member = Box::new(Member::new(process.clone()));
        (member.segs, member.inbox) = group.pool.containers();
        group.members.insert(process.pid, member);
        group.touch(process.pid);
        true
    }

    /// Moves the smaller group into the larger, if both processes are still where they were.
    fn merge<'g>(&self, mut a: (Pid, &'g Shared<T>), mut b: (Pid, &'g Shared<T>)) -> Result<(), Error> {
        if Arc::as_ptr(a.1) > Arc::as_ptr(b.1) {
            std::mem::swap(&mut a, &mut b);
        }
        let mut large = (self.lock(a.1)?, a.1);
        let mut small = (self.lock(b.1)?, b.1);
        if large.0.members.contains_key(&a.0) && small.0.members.contains_key(&b.0) {
            if large.0.size() < small.0.size() {
                std::mem::swap(&mut large, &mut small);
            }
            self.afford(|| small.0.is_large())?;
            for member in small.0.members.values() {
                *member.process.group.lock() = Some(large.1.clone());
            }
            large.0.absorb(&mut small.0);
        }
        Ok(())
    }
}

impl<T> Group<T> {
    /// Runs one operation, and then what every operation has to end with.
    fn run<R>(&mut self, cx: &Context<'_, T>, step: impl FnOnce(&mut Self) -> R) -> R {
        let result = step(self);
        if self.clock > self.next_audit && (cx.host.may_block() || !self.is_large()) {
            self.audit(cx);
        }
        if self.remote.is_some() {
            cx.protocol.after_operation(cx, self);
        }
        while let Some(pid) = self.touched.pop() {
            self.tidy(cx, pid);
        }
        if self.members.is_empty() {
            self.reset();
        }
        result
    }

    fn tidy(&mut self, cx: &Context<'_, T>, pid: Pid) {
        let Some(member) = self.members.get_mut(&pid) else { return };
        let dead = member.process.dead.load(Acquire);
        if dead {
            member.abandon(&cx.registry.counters);
        }
        member.admit_next(cx.host);
        if member.is_idle() {
            self.unblock(pid);
            if let Some(mut member) = self.members.remove(&pid) {
                self.pool.keep_containers(&mut member.segs, &mut member.inbox);
                *member.process.group.lock() = None;
                if dead {
                    // A proxy may have joined another group already.
                    let is_free =
                        |known: &Arc<_>| Arc::ptr_eq(known, &member.process) && member.process.group.lock().is_none();
                    cx.registry.processes.remove_if(&pid, |_, known| is_free(known));
                }
            }
        }
    }
}
