//! The options of a checkpoint, and what becomes of it.

use super::ids::{CheckId, Pid};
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
