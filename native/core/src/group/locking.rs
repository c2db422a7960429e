//! The tables, and the locking of groups.
//!
//! Lock order: groups (by address), then a table shard, a process's own locks, a job queue, the
//! lines or the cluster's tables.

use crate::cluster::Tables;
use crate::group::{Group, Member};
use crate::jobs::Queue;
use crate::ops::Lines;
use crate::pending::PendingCalls;
use crate::stamp::Stamps;
use crate::stats::{Counter, Counters};
use crate::sync::{AtomicU8, AtomicU64, Mutex, MutexGuard, Table, lock_briefly};
use crate::{CheckId, Checkpoint, Host, Options, Pid, Process, Stats, WORKERS};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release, SeqCst};

pub(crate) type Shared<T> = Arc<Mutex<Group<T>>>;

/// The states of the patrol. It is never `OFF` while a checkpoint is unsettled, not even briefly.
pub(crate) const OFF: u8 = 0;
pub(crate) const ON: u8 = 1;
pub(crate) const STOPPING: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The process has been rolled back and does not know yet: [`Ops::sync`].
    Rewound,
    /// The operation is for a speculative process, and this one is stable.
    Stable,
    /// Call again from a thread that may block.
    Heavy,
    NotOwner,
    Closed,
    NotResumable,
    /// A checkpoint that the step depends on forbids irreversible actions.
    Refused,
}

pub struct Engine<T> {
    pub(crate) processes: Table<Pid, Arc<Process<T>>>,
    pub(crate) checkpoints: Table<CheckId, Arc<Checkpoint<T>>>,
    pub(crate) last_check: AtomicU64,
    pub(crate) counters: Counters,
    pub(crate) stamps: Stamps<T>,
    pub(crate) calls: PendingCalls<T>,
    pub(crate) queues: [Mutex<Queue<T>>; WORKERS],
    pub(crate) cluster: Mutex<Tables<T>>,
    pub(crate) lines: Mutex<Lines<T>>,
    /// Processes that turned stable unwoken, and may still hold their history.
    pub(crate) untidy: Mutex<Vec<Arc<Process<T>>>>,
    /// `ON` from the first check until the janitor finds nothing left.
    pub(crate) patrolling: AtomicU8,
}

impl<T> Default for Engine<T> {
    fn default() -> Self {
        Engine {
            processes: Table::default(),
            checkpoints: Table::default(),
            last_check: AtomicU64::new(0),
            counters: Counters::default(),
            stamps: Stamps::default(),
            calls: PendingCalls::default(),
            queues: std::array::from_fn(|_| Mutex::default()),
            cluster: Mutex::default(),
            lines: Mutex::default(),
            untidy: Mutex::default(),
            patrolling: AtomicU8::new(OFF),
        }
    }
}

impl<T> Engine<T> {
    /// The engine's operations, with their effects going to `host`.
    pub fn ops<'a>(&'a self, host: &'a dyn Host<T>) -> Ops<'a, T> {
        Ops { engine: self, host }
    }

    pub fn process(&self, pid: Pid) -> Arc<Process<T>> {
        self.find(pid)
            .unwrap_or_else(|| self.processes.entry(pid).or_insert_with(|| Arc::new(Process::new(pid))).clone())
    }

    pub fn find(&self, pid: Pid) -> Option<Arc<Process<T>>> {
        self.processes.get(&pid).map(|process| process.clone())
    }

    /// Drops a process that never took part in a checkpoint. The others go in [`Ops::gone`].
    pub fn forget(&self, process: &Arc<Process<T>>) {
        self.processes.remove_if(&process.pid, |_, known| {
            Arc::ptr_eq(known, process) && !known.watched.load(Acquire) && known.group.lock().is_none()
        });
    }

    /// Drops an entry that was made for an operation that then failed.
    pub(crate) fn forget_stranger(&self, process: &Arc<Process<T>>) {
        // Every other holder, a process's own handle included, counts.
        self.processes.remove_if(&process.pid, |_, known| {
            Arc::ptr_eq(known, process) && Arc::strong_count(known) == 2 && !known.watched.load(Acquire)
        });
    }

    /// A checkpoint for [`Ops::check`] to open.
    pub fn checkpoint(&self, owner: &Arc<Process<T>>, options: Options) -> Arc<Checkpoint<T>> {
        let id = CheckId(self.last_check.fetch_add(1, AcqRel) + 1);
        Arc::new(Checkpoint::new(id, owner.clone(), options))
    }

    /// False only if no checkpoint is unsettled.
    pub fn is_active(&self) -> bool {
        self.patrolling.load(Acquire) != OFF
    }

    pub fn stats(&self) -> Stats {
        self.counters.read(self.checkpoints.len())
    }
}

pub struct Ops<'a, T> {
    pub(crate) engine: &'a Engine<T>,
    pub(crate) host: &'a dyn Host<T>,
}

impl<T> Clone for Ops<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ops<'_, T> {}

impl<T> Ops<'_, T> {
    pub(crate) fn count(self, counter: Counter, amount: i64) {
        self.engine.counters.add(counter, amount);
    }

    pub(crate) fn keep_patrolling(self) {
        if self.engine.patrolling.load(SeqCst) != ON && self.engine.patrolling.swap(ON, SeqCst) == OFF {
            self.host.summon_janitor();
        }
    }

    /// Refuses work that is `heavy` on a thread that may not block.
    pub(crate) fn afford(self, heavy: impl FnOnce() -> bool) -> Result<(), Error> {
        if !self.host.may_block() && heavy() { Err(Error::Heavy) } else { Ok(()) }
    }

    fn lock(self, shared: &Shared<T>) -> Result<MutexGuard<'_, Group<T>>, Error> {
        if self.host.may_block() {
            return Ok(shared.lock());
        }
        lock_briefly(shared).filter(|group| !group.is_due_to_grow()).ok_or(Error::Heavy)
    }

    /// Runs `step` on the group of `process`, or fails with `Stable` if it is in none.
    pub(crate) fn in_group<R>(
        self,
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
        self,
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
        self,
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
        let mut spare = process.spare.lock();
        spare.take_if(|spare| Arc::strong_count(spare) > 1);
        spare.get_or_insert_default().clone()
    }

    /// False if the process has joined another group meanwhile.
    fn enrol(self, shared: &Shared<T>, group: &mut Group<T>, process: &Arc<Process<T>>) -> bool {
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
        group.spares.equip(&mut member);
        group.members.insert(process.pid, member);
        group.touch(process.pid);
        true
    }

    /// Moves the smaller group into the larger, if both processes are still where they were.
    fn merge<'g>(self, mut a: (Pid, &'g Shared<T>), mut b: (Pid, &'g Shared<T>)) -> Result<(), Error> {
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
