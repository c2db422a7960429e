//! Serializable checkpoints: a cycle of dependencies among them re-runs the youngest.
//!
//! A commit leads back to its check, so a cycle shows when the last of its checkpoints commits, as
//! a path from that one's check to its commit. None of them can have settled before that.

use crate::group::{Direction, Group, Through};
use crate::{Cause, CheckId, Ops, SegId};
use rustc_hash::FxHashSet;

impl<T> Group<T> {
    /// Runs just before the commit of `id`, and breaks the cycles that it would close.
    pub(crate) fn serialize(&mut self, ops: Ops<'_, T>, id: CheckId) {
        while let Some(victim) = self.serialization_victim(id) {
            self.fail(ops, victim, Cause::Dependency);
        }
    }

    fn serialization_victim(&self, id: CheckId) -> Option<CheckId> {
        let check = self.checks.get(&id)?;
        let commit = self.members.get(&check.start.pid).filter(|owner| owner.rewind.is_none())?.top()?;
        // A checkpoint that began under another is part of it, not its rival.
        let enclosing = self.enclosing(check.start);
        let upstream = self.reach_within([commit], Direction::Up, Through::Any, |head, edge| {
            edge.causal || !enclosing.contains(&head)
        });
        let cycle =
            self.reach_within([check.start], Direction::Down, Through::Any, |_, edge| upstream.contains(&edge.seg));
        let rivals = self.checks_in(&cycle).into_iter().filter(|rival| {
            rival.checkpoint.options.serializable
                && rival.start != check.start
                && !enclosing.contains(&rival.start)
                && !self.enclosing(rival.start).contains(&check.start)
        });
        let youngest = rivals.max_by_key(|rival| rival.checkpoint.age())?;
        Some(if youngest.checkpoint.age() > check.checkpoint.age() { youngest.checkpoint.id } else { id })
    }

    /// What the process depended on when it began the segment.
    pub(crate) fn enclosing(&self, start: SegId) -> FxHashSet<SegId> {
        let before = self.members.get(&start.pid).and_then(|member| member.before(start));
        self.reach_within(before, Direction::Up, Through::Causal, |_, _| true)
    }
}
