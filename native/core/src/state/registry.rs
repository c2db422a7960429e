//! The tables that all the groups of a node share.

use super::checkpoint::Checkpoint;
use super::jobs::Jobs;
use super::pending::PendingCalls;
use super::process::Process;
use super::stamps::Stamps;
use crate::base::{AtomicU8, AtomicU64, CheckId, Counters, Mutex, Options, Pid, Table};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// The states of the patrol. It is never `OFF` while a checkpoint is unsettled, not even briefly.
pub(crate) const OFF: u8 = 0;
pub(crate) const ON: u8 = 1;
pub(crate) const STOPPING: u8 = 2;

pub(crate) struct Registry<T> {
    pub processes: Table<Pid, Arc<Process<T>>>,
    pub checkpoints: Table<CheckId, Arc<Checkpoint<T>>>,
    pub last_check: AtomicU64,
    pub counters: Counters,
    pub stamps: Stamps<T>,
    pub calls: PendingCalls<T>,
    pub jobs: Jobs<T>,
    /// Processes that turned stable unwoken, and may still hold their history.
    pub unwoken: Mutex<Vec<Arc<Process<T>>>>,
    /// `ON` from the first check until the janitor finds nothing left.
    pub patrolling: AtomicU8,
}

impl<T> Default for Registry<T> {
    fn default() -> Self {
        Registry {
            processes: Table::default(),
            checkpoints: Table::default(),
            last_check: AtomicU64::new(0),
            counters: Counters::default(),
            stamps: Stamps::default(),
            calls: PendingCalls::default(),
            jobs: Jobs::default(),
            unwoken: Mutex::default(),
            patrolling: AtomicU8::new(OFF),
        }
    }
}

impl<T> Registry<T> {
    pub fn process(&self, pid: Pid) -> Arc<Process<T>> {
        self.find(pid)
            .unwrap_or_else(|| self.processes.entry(pid).or_insert_with(|| Arc::new(Process::new(pid))).clone())
    }

    pub fn find(&self, pid: Pid) -> Option<Arc<Process<T>>> {
        self.processes.get(&pid).map(|process| process.clone())
    }

    pub fn forget(&self, process: &Arc<Process<T>>) {
        self.processes.remove_if(&process.pid, |_, known| {
            Arc::ptr_eq(known, process) && !known.watched.load(Acquire) && known.group.lock().is_none()
        });
    }

    /// Drops an entry that was made for an operation that then failed.
    pub fn forget_stranger(&self, process: &Arc<Process<T>>) {
        // Every other holder, a process's own handle included, counts.
        self.processes.remove_if(&process.pid, |_, known| {
            Arc::ptr_eq(known, process) && Arc::strong_count(known) == 2 && !known.watched.load(Acquire)
        });
    }

    pub fn checkpoint(&self, owner: &Arc<Process<T>>, options: Options) -> Arc<Checkpoint<T>> {
        let id = CheckId(self.last_check.fetch_add(1, AcqRel) + 1);
        Arc::new(Checkpoint::new(id, owner.clone(), options))
    }

    pub fn is_active(&self) -> bool {
        self.patrolling.load(Acquire) != OFF
    }
}
