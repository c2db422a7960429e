//! Serializable checkpoints: a cycle of dependencies among them re-runs the youngest.
//!
//! A commit leads back to its check, so a cycle shows when the last of its checkpoints commits, as
//! a path from that one's check to its commit. None of them can have settled before that.

use super::engine::Ops;
use crate::base::{Cause, CheckId, Error, Pid};
use crate::group::Context;
use crate::state::{Check, Checkpoint, Direction, Group, Process, Through};
use std::cmp::Reverse;

/// The search for a victim is quadratic in the history behind a commit, at worst.
const NEAR: usize = 64;
/// Up to this many rivals lose one at a time.
const TANGLE: usize = 8;
/// How often a checkpoint gives way. The older one may be waiting for it in a way that nobody can see.
const COURTESIES: u64 = 32;
/// So many attempts put a checkpoint ahead of older ones.
const LOSSES: u64 = 16;

impl<T> Ops<'_, T> {
    /// The process keeps being taken back to a check, and is about to back off. Under a serializable
    /// checkpoint it must not, since its rivals would wait for it meanwhile, and overtake it. So the
    /// oldest goes straight on, and any other is re-run whole, unless it is waited for. False if it is under none.
    pub fn give_way(&self, process: &Process<T>) -> Result<bool, Error> {
        self.in_group(process, |group| {
            let is_awaited = group.enter(self, process.pid)?.awaited > 0;
            if !group.serializes {
                return Ok(false);
            }
            self.afford(|| group.is_large())?;
            let serializable = || group.checks.values().filter(|check| check.checkpoint.options.serializable);
            let own = serializable().filter(|check| check.start.pid == process.pid && check.checkpoint.is_open());
            let Some(outer) = own.min_by_key(|check| check.start) else { return Ok(false) };
            let is_older = |rival: &Check<T>| rival.checkpoint.age() < outer.checkpoint.age();
            let enclosing = group.enclosing(outer.start);
            if !is_awaited
                && outer.checkpoint.options.attempt <= COURTESIES
                && group.is_resumable(outer.start)
                && serializable().any(|rival| is_older(rival) && !enclosing.contains(&rival.start))
            {
                group.fail(self, outer.checkpoint.id, Cause::Dependency);
            }
            Ok(true)
        })
    }
}

impl<T> Group<T> {
    /// Runs just before the commit of `id`, and breaks the cycles that it would close.
    pub(super) fn serialize(&mut self, cx: &Context<'_, T>, id: CheckId) {
        loop {
            let victims = self.serialization_victims(id);
            if victims.is_empty() {
                return;
            }
            for victim in victims {
                self.fail(cx, victim, Cause::Dependency);
            }
        }
    }

    /// False if [`Group::serialize`] has nothing to do, found without doing heavy work.
    pub(super) fn may_conflict(&self, owner: Pid, id: CheckId) -> bool {
        let mut edges = 0;
        self.reach_within(self.top(owner), Direction::Up, Through::Any, |_, _| {
            edges += 1;
            edges <= NEAR
        });
        edges > NEAR || !self.serialization_victims(id).is_empty()
    }

    /// The youngest of those on a cycle through `id`. Each victim makes the others repeat their
    /// calls, so a large tangle loses all but its oldest at once, youngest first.
    fn serialization_victims(&self, id: CheckId) -> Vec<CheckId> {
        let mut tangle = self.tangle(id).unwrap_or_default();
        // The cycle may be one that only a re-run of the older can break, as when that calls the younger's owner.
        let rank = |checkpoint: &Checkpoint<T>| (checkpoint.options.attempt / LOSSES, Reverse(checkpoint.age()));
        tangle.sort_unstable_by_key(|check| rank(&check.checkpoint));
        let count = if tangle.len() > TANGLE { tangle.len() - 1 } else { 1 };
        tangle.iter().take(count).map(|check| check.checkpoint.id).collect()
    }

    /// The checkpoint and its rivals, if it is on a cycle with any.
    fn tangle(&self, id: CheckId) -> Option<Vec<&Check<T>>> {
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
        let tangle: Vec<_> = rivals.chain([check]).collect();
        (tangle.len() > 1).then_some(tangle)
    }
}
