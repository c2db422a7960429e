//! Sealing: a node's promise that it will not undo some segments, nor make them depend on anything
//! more, until it knows how a round has ended.

use super::border::{End, Seal, Segs};
use super::frame::{Claim, Id, Objection, Promise, Rival};
use super::node::ClusterOps;
use crate::base::{CheckId, Pid, SegId};
use crate::state::{Direction, Group, Step, Through};
use smallvec::SmallVec;
use std::sync::atomic::Ordering::Acquire;

impl<T> Group<T> {
    /// Only a kill from a node that has not promised undoes what is sealed, and that node is going to
    /// object. What survives may be an open checkpoint again, which its owner must be able to roll back.
    pub(super) fn void_seals(&mut self, dead: &Segs) {
        for seal in self.border_mut().into_iter().flat_map(|border| border.seals.values_mut()) {
            seal.is_void |= !seal.segs.is_disjoint(dead);
        }
    }

    pub(super) fn downstream(&self, from: impl IntoIterator<Item = SegId>) -> Segs {
        self.reach_within(from, Direction::Down, Through::Any, |_, _| true)
    }

    /// What a checkpoint that is open on this node reaches.
    pub(super) fn under_open(&self) -> Segs {
        let is_import = |seg: SegId| self.border().is_some_and(|border| border.import_at(seg).is_some());
        let open = self.checks.values().filter(|check| check.checkpoint.is_open() && !is_import(check.start));
        self.downstream(open.map(|check| check.start))
    }

    /// The proxies that bring in something other than this group's own influence.
    pub(super) fn foreign_imports(&self) -> impl Iterator<Item = SegId> {
        self.ties().filter(|(_, tie)| tie.import().is_some_and(|import| !import.echo)).map(|(_, tie)| tie.seg)
    }

    /// What a round has to seal besides what it has, in order to settle `seed`: all that reaches
    /// it, and the exports that would turn stable with it, lest their importers undo them.
    pub(super) fn closure(&self, round: Option<Id>, seed: SegId, under_open: &Segs) -> Result<Segs, Objection> {
        if under_open.contains(&seed) {
            return Err(Objection::Open);
        }
        let sealed = round.and_then(|round| self.border()?.seals.get(&round));
        if sealed.is_some_and(|seal| seal.is_void) {
            return Err(Objection::Unknown);
        }
        let is_new = |seg: SegId| sealed.is_none_or(|seal| !seal.segs.contains(&seg));
        let mut found = Segs::default();
        let mut wanted: Vec<SegId> = is_new(seed).then_some(seed).into_iter().collect();
        while !wanted.is_empty() {
            let more = self.reach_within(wanted, Direction::Up, Through::Any, |_, edge| {
                is_new(edge.seg) && !found.contains(&edge.seg)
            });
            found.extend(more);
            let is_outside = |seg: &SegId| is_new(*seg) && !found.contains(seg);
            wanted = self.ties().filter(|(_, tie)| tie.export().is_some()).map(|(_, tie)| tie.seg).collect();
            wanted.retain(|seg| is_outside(seg) && !under_open.contains(seg));
            if !wanted.is_empty() {
                let below = self.downstream(found.iter().copied());
                let held_up = self.downstream(self.foreign_imports().filter(is_outside));
                wanted.retain(|seg| below.contains(seg) && !held_up.contains(seg));
            }
        }
        let has_failed = self.ties().any(|(_, tie)| tie.failed.is_some() && found.contains(&tie.seg));
        if has_failed { Err(Objection::Unknown) } else { Ok(found) }
    }

    pub(super) fn seal(&mut self, round: Id, segs: Segs, incarnation: u64) -> Promise {
        let mut promise = Promise::default();
        for (tie, end) in self.ties().filter(|(_, tie)| segs.contains(&tie.seg)) {
            let is_read = end.import().is_some_and(|import| !import.spawns && !self.has_unread(end.seg));
            promise.claims.push(Claim { tie, peer: end.link.node.clone(), read: is_read.then_some(end.posts) });
        }
        for check in self.checks_in(&segs).into_iter().filter(|check| check.checkpoint.options.serializable) {
            // One that began under another is part of it.
            if !self.enclosing(check.start).into_iter().any(|seg| self.starts_serializable(seg)) {
                promise.rivals.push(Rival::new(&check.checkpoint, incarnation));
            }
        }
        let ties = promise.claims.iter().map(|claim| claim.tie).collect();
        self.ensure_border().seals.entry(round).or_default().absorb(Seal { segs, ties, is_void: false });
        promise
    }

    fn has_unread(&self, proxy: SegId) -> bool {
        self.segs.get(&proxy).into_iter().flat_map(|seg| &seg.events).any(|event| match &event.step {
            Step::Send { to, id } => self.members.get(to).is_some_and(|member| member.inbox.contains_key(id)),
            _ => false,
        })
    }

    /// Carries out the decision of a round.
    pub(super) fn unseal(&mut self, ops: &ClusterOps<'_, T>, round: Id, commit: bool, read: &[(Id, u64)]) {
        let Some(mut seal) = self.border_mut().and_then(|border| border.seals.remove(&round)) else { return };
        seal.segs.retain(|seg| self.segs.contains_key(seg));
        self.note_remote_change();
        if commit && !seal.is_void {
            for (id, posts) in read {
                if let Some(End::Export(export)) = self.tie_mut(*id).map(|tie| &mut tie.end) {
                    export.read = Some(*posts);
                }
            }
            return self.make_stable(ops, seal.segs);
        }
        for pid in processes(&seal.segs).into_iter().filter(|pid| !pid.is_proxy()) {
            let Some(process) = self.members.get(&pid).map(|member| &member.process) else { continue };
            // The seal may have made it wait, or put off the rollback for its death.
            if process.dead.load(Acquire) {
                self.lose(ops, pid);
            } else {
                process.wake(ops.host, None);
            }
        }
    }

    /// Frees segments that are known to be stable, whatever else pins them here.
    pub(super) fn make_stable(&mut self, ops: &ClusterOps<'_, T>, segs: Segs) {
        let witnesses: Vec<CheckId> = segs.iter().filter_map(|id| Some(self.segs.get(id)?.witness)).collect();
        let mut suspects = SmallVec::new();
        for witness in witnesses {
            self.suspect(witness, &mut suspects);
        }
        self.free(ops, segs.into_iter().collect());
        self.settle(ops, suspects);
    }
}

pub(super) fn processes(segs: &Segs) -> Vec<Pid> {
    let mut pids: Vec<Pid> = segs.iter().map(|seg| seg.pid).collect();
    pids.sort_unstable();
    pids.dedup();
    pids
}
