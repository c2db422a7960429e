//! The part of a checkpoint that outlives its history.

use crate::sync::{AtomicU8, AtomicU64};
use crate::{CheckId, Pid, Process};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

/// Why a checkpoint was rolled back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Owner,
    Dependency,
    Deadlock,
    Timeout,
    MaxEvents,
    /// This process has died. It is a proxy if another node has told of that, and [`Pid::NOBODY`] if
    /// the engine is shut down.
    Lost(Pid),
    Nodedown,
}

impl Cause {
    /// Whether running the same steps again could succeed.
    pub(crate) fn is_transient(self) -> bool {
        matches!(self, Cause::Dependency | Cause::Deadlock)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Open,
    Delayed,
    Settled,
    RolledBack(Cause),
}

const STATUSES: [Status; 10] = [
    Status::Open,
    Status::Delayed,
    Status::Settled,
    Status::RolledBack(Cause::Owner),
    Status::RolledBack(Cause::Dependency),
    Status::RolledBack(Cause::Deadlock),
    Status::RolledBack(Cause::Timeout),
    Status::RolledBack(Cause::MaxEvents),
    Status::RolledBack(Cause::Lost(Pid::NOBODY)),
    Status::RolledBack(Cause::Nodedown),
];

#[derive(Clone, Debug)]
pub struct Options {
    pub deadline: Option<Instant>,
    pub max_events: u64,
    /// Refuse irreversible actions.
    pub strict: bool,
    pub serializable: bool,
    /// Its first call may be queued behind other checkpoints.
    pub transaction: bool,
    /// Counts from 1.
    pub attempt: u64,
    /// The id of the first attempt, so that a re-run keeps its priority.
    pub age: Option<CheckId>,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            deadline: None,
            max_events: 1_000_000,
            strict: false,
            serializable: false,
            transaction: false,
            attempt: 1,
            age: None,
        }
    }
}

pub struct Checkpoint<T> {
    pub id: CheckId,
    pub options: Options,
    pub(crate) owner: Arc<Process<T>>,
    status: AtomicU8,
    /// The process in a status of [`Cause::Lost`], written before that status.
    lost: AtomicU64,
}

impl<T> Checkpoint<T> {
    pub(crate) fn new(id: CheckId, owner: Arc<Process<T>>, options: Options) -> Self {
        Checkpoint { id, options, owner, status: AtomicU8::new(0), lost: AtomicU64::new(Pid::NOBODY.0) }
    }

    pub fn owner(&self) -> Pid {
        self.owner.pid
    }

    pub fn status(&self) -> Status {
        match STATUSES[usize::from(self.status.load(Acquire))] {
            Status::RolledBack(Cause::Lost(_)) => Status::RolledBack(Cause::Lost(Pid(self.lost.load(Acquire)))),
            status => status,
        }
    }

    /// Smaller is older, and older wins a conflict.
    pub fn age(&self) -> CheckId {
        self.options.age.unwrap_or(self.id)
    }

    pub(crate) fn is_open(&self) -> bool {
        self.status() == Status::Open
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.options.deadline.is_some_and(|deadline| deadline <= Instant::now())
    }

    /// Only under the lock of the owner's group.
    pub(crate) fn set_status(&self, mut status: Status) {
        if let Status::RolledBack(Cause::Lost(pid)) = &mut status {
            self.lost.store(std::mem::replace(pid, Pid::NOBODY).0, Release);
        }
        let index = STATUSES.iter().position(|s| *s == status).unwrap_or_default();
        self.status.store(index as u8, Release);
    }
}
