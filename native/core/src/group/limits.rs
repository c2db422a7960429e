//! The `max_events` of a checkpoint.

use super::context::Context;
use crate::base::{Cause, CheckId};
use crate::state::{Direction, Group, Through};

impl<T> Group<T> {
    /// Rolls back the checkpoints that keep too many events, and works out when to look again.
    /// Counting only now keeps the cost of an event independent of how many checkpoints it is under.
    pub fn audit(&mut self, cx: &Context<'_, T>) {
        let mut open: Vec<CheckId> =
            self.checks.iter().filter(|(_, c)| c.checkpoint.is_open()).map(|(id, _)| *id).collect();
        open.sort_unstable();
        let mut headroom = u64::MAX;
        for id in open {
            let Some(check) = self.checks.get(&id) else { continue };
            let limit = check.checkpoint.options.max_events;
            let mut kept = self.events as u64;
            let mut effort = 0;
            if kept > limit {
                let segs = self.reach(check.start, Direction::Down, Through::Any);
                kept = segs.iter().filter_map(|id| self.segs.get(id)).map(|seg| seg.events.len() as u64).sum();
                effort = segs.len() as u64;
            }
            match limit.checked_sub(kept) {
                // A large checkpoint may overshoot a little, lest every event pay for a count.
                Some(left) => headroom = headroom.min(left.max(effort / 16)),
                None => self.fail(cx, id, Cause::MaxEvents),
            }
        }
        let reopened =
            self.checks.values().filter(|check| check.checkpoint.is_open()).map(|c| c.checkpoint.options.max_events);
        self.next_audit = self.clock.saturating_add(reopened.fold(headroom, u64::min));
    }
}
