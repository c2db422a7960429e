//! What a group tells its observers.

use crate::base::{Cause, Mode, Pid, Route, SegId};
use rustc_hash::FxHashSet;

pub(crate) enum Change<'a, T> {
    /// An event has just been logged in the segment.
    Logged(SegId),
    /// The reply to a tracked call leaves bare, so neither end of it is logged.
    Answered { from: SegId, caller: SegId, route: Route, body: &'a T },
    /// The process has taken back messages that it had held, to send them at once.
    LetThrough(Pid),
    /// These segments are about to be freed.
    Stable(&'a [SegId]),
    /// The rollback to `start` is about to remove `dead`.
    Undoing { start: SegId, cause: Cause, mode: Mode, dead: &'a FxHashSet<SegId> },
}

impl<T> Clone for Change<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Change<'_, T> {}
