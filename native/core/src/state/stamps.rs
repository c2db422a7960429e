//! Stamping the steps of a process, and the stamps that its children inherit.

use super::process::Process;
use crate::base::{AtomicU64, Pid, Stamp, Table};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

pub(crate) struct Child<T> {
    pub stamp: Arc<Stamp<Process<T>>>,
    /// For how many of the janitor's rounds the stamp has been undone and its process dead.
    pub orphaned: u64,
}

pub(crate) struct Stamps<T> {
    /// The processes that speculative steps have spawned, and theirs in turn.
    pub children: Table<Pid, Child<T>>,
    pub rounds: AtomicU64,
}

impl<T> Default for Stamps<T> {
    fn default() -> Self {
        Stamps { children: Table::default(), rounds: AtomicU64::new(0) }
    }
}

impl<T> Stamp<Process<T>> {
    /// True only if it is stable.
    pub fn is_settled(&self) -> bool {
        // In this order: a rollback marks the stamp before it takes the segments away.
        self.process.upgrade().is_none_or(|process| !process.speculative.load(Acquire)) && !self.is_undone()
    }
}

impl<T> Process<T> {
    pub(crate) fn stamp(self: &Arc<Self>) -> Option<Arc<Stamp<Process<T>>>> {
        let mut issued = self.issued.lock();
        if self.untracked.load(Acquire) || !issued.is_behind() && !self.speculative.load(Acquire) {
            return None;
        }
        Some(issued.issue(self.pid, Arc::downgrade(self), self.last_serial()))
    }

    /// Its segments from this serial on are about to be undone.
    pub(crate) fn fall_behind(&self, serial: u64) {
        self.issued.lock().fall_behind(serial);
    }

    pub(crate) fn catch_up(&self) {
        self.issued.lock().catch_up();
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.issued.lock().is_behind()
    }
}
