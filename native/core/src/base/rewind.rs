//! What a rollback asks of a process.

use super::ids::{CheckId, Pid, Point, PostId};
use super::status::Cause;

/// What becomes of the owner of the checkpoint that is rolled back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It stays where it is, and so keeps the dependencies of what it has seen.
    CarryOn,
    /// The same, unless it has seen a step of another checkpoint that this very rollback undoes.
    /// Its failure then rests on something that never happened, and it goes back to the check.
    Report,
    /// It stays where it is, and will not use what it has seen.
    Abandon,
    /// It goes back to the check.
    Resume,
}

/// An undone receipt of a post whose sending stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    /// The post is back in the inbox, and counts as revealed.
    Speculative(PostId),
    /// Its sender has turned stable, so the process now keeps the message itself.
    Stable(PostId),
}

/// The owner gets an error, since its checkpoint is not run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub cause: Cause,
    pub check: Option<CheckId>,
}

/// The sum of the rollbacks that have reached a process since it last synced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rewind {
    /// Everything from this restore point on is undone.
    pub point: Point,
    /// Where execution goes on, if not where it is. Never before `point`.
    pub resume: Option<Point>,
    pub failure: Option<Failure>,
    pub cause: Cause,
    /// Its spawn is undone.
    pub vanish: bool,
    /// It carries on or starts afresh, and may yet be sent back to `point`.
    pub keeps_point: bool,
    /// Newest first.
    pub receipts: Vec<Receipt>,
    /// For the owner: the undone spawns, and the processes that have effects to undo.
    pub vanished: Vec<Pid>,
    pub changed: Vec<Pid>,
}

impl Rewind {
    pub(crate) fn new(point: Point) -> Self {
        Rewind {
            point,
            resume: None,
            failure: None,
            cause: Cause::Dependency,
            vanish: false,
            keeps_point: false,
            receipts: Vec::new(),
            vanished: Vec::new(),
            changed: Vec::new(),
        }
    }
}
