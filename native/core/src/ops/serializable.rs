//! Serializable checkpoints: a cycle of dependencies among them re-runs the youngest.
//!
//! A commit leads back to its check, so a cycle shows when the last of its checkpoints commits, as
//! a path from that one's check to its commit. None of them can have settled before that.

use crate::group::{Check, Direction, Edge, Group, Mode, Through};
use crate::{Cause, CheckId, Checkpoint, Error, Ops, Pid, Process, SegId};
use rustc_hash::FxHashSet;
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
    pub fn give_way(self, process: &Process<T>) -> Result<bool, Error> {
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
    pub(crate) fn serialize(&mut self, ops: Ops<'_, T>, id: CheckId) {
        loop {
            let victims = self.serialization_victims(id);
            if victims.is_empty() {
                return;
            }
            for victim in victims {
                self.fail(ops, victim, Cause::Dependency);
            }
        }
    }

    /// False if [`Group::serialize`] has nothing to do, found without doing heavy work.
    pub(crate) fn may_conflict(&self, owner: Pid, id: CheckId) -> bool {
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

    /// The serializable step that goes on with what it has seen since `start`, which is being undone.
    pub(crate) fn reader_of(&self, start: SegId, mode: Mode) -> Option<SegId> {
        if start.pid.is_proxy() {
            return self.incoming_reader();
        }
        let carries_on = self.serializes && matches!(mode, Mode::CarryOn | Mode::Report);
        let before = self.members.get(&start.pid).filter(|_| carries_on)?.before(start)?;
        // Nearest first, so that a deep nest of serializable transactions is not walked each time.
        let is_serializable = self.starts_serializable(before)
            || self.enclosing(start).into_iter().any(|seg| self.starts_serializable(seg));
        is_serializable.then_some(before)
    }

    /// The reader has seen these processes in steps that are undone. No edge is left to show that,
    /// so the members keep it for as long as the reader is speculative.
    pub(crate) fn note_reader(&mut self, reader: SegId, read: impl Iterator<Item = Pid>) {
        let Some(seg) = self.segs.get_mut(&reader) else { return };
        // Even if they are all on other nodes, it is marked as one that others may depend on.
        let marks = seg.marks.get_or_insert_default();
        for pid in read.filter(|pid| *pid != reader.pid && !pid.is_proxy()) {
            if let Some(member) = self.members.get_mut(&pid).filter(|member| !member.readers.contains(&reader)) {
                member.readers.push(reader);
                marks.read.push(pid);
            }
        }
    }

    /// Readers that are undone in their turn leave what they have read to `heir`, and with it the
    /// steps that have come after them.
    pub(crate) fn inherit_reads(&mut self, heir: SegId, dead: &FxHashSet<SegId>) {
        for id in dead {
            let Some((seg, marks)) = self.segs.get(id).and_then(|seg| Some((seg, seg.marks.as_ref()?))) else {
                continue;
            };
            let read: FxHashSet<Pid> = marks.read.iter().copied().collect();
            let follows = |edge: &&Edge| !dead.contains(&edge.seg) && read.contains(&edge.seg.pid);
            for follower in seg.outs.iter().filter(follows).map(|edge| edge.seg).collect::<Vec<_>>() {
                self.link(heir, follower, false);
            }
            self.note_reader(heir, read.into_iter());
        }
    }

    pub(crate) fn forget_reader(&mut self, reader: SegId, read: &[Pid]) {
        for pid in read {
            if let Some(member) = self.members.get_mut(pid) {
                member.readers.retain(|known| *known != reader);
                self.touch(*pid);
            }
        }
    }

    /// Orders a segment that takes a step behind the readers of its process.
    pub(crate) fn follow_readers(&mut self, id: SegId) {
        for reader in self.members.get(&id.pid).map(|member| member.readers.clone()).unwrap_or_default() {
            self.link(reader, id, false);
        }
    }

    /// What the process depended on when it began the segment.
    pub(crate) fn enclosing(&self, start: SegId) -> FxHashSet<SegId> {
        let before = self.members.get(&start.pid).and_then(|member| member.before(start));
        self.reach_within(before, Direction::Up, Through::Causal, |_, _| true)
    }
}
