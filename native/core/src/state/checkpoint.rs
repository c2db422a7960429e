//! A checkpoint: the part that outlives its history, and the part that its group keeps until it has settled.

use super::process::Process;
use crate::base::{AtomicU8, AtomicU64, Cause, CheckId, Options, Pid, SegId, Status};
use smallvec::SmallVec;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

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

    /// How often it has been run before, as far as that is safe to shift by.
    pub(crate) fn reruns(&self) -> u64 {
        self.options.attempt.saturating_sub(1).min(32)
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

pub(crate) struct Check<T> {
    pub checkpoint: Arc<Checkpoint<T>>,
    /// What the host calls it.
    pub handle: T,
    pub start: SegId,
    /// The segments that it is, or once was, the witness of.
    pub witnessed: SmallVec<[SegId; 4]>,
    pub delay: Delay,
    pub setbacks: Setbacks,
}

/// What contention has cost a checkpoint.
#[derive(Default)]
pub(crate) struct Setbacks {
    /// How often its owner has been taken back in a crowd. One process that does so again and again counts once:
    /// it is trying things out, and no crowd is in its way.
    pub count: u64,
    pub last_culprit: Option<Pid>,
    /// How often a chain behind its commit has been cut.
    pub cuts: u64,
}

/// What has happened to a commit since it was made.
pub(crate) struct Delay {
    pub generations: u32,
    /// The newest checkpoint at the commit, or when its chain was last found to have grown.
    pub newest: CheckId,
}

impl Delay {
    pub fn new(newest: CheckId) -> Self {
        Delay { generations: 0, newest }
    }
}
