//! What the protocol does of its own accord: when a group asks it, and on a patrol.

use super::border::{Border, End};
use super::frame::{Frame, Id};
use super::node::{Cluster, ClusterOps};
use super::tables::{Deferred, TieOutcome};
use crate::base::{Cause, CheckId, Pid, SegId};
use crate::group::{Context, Protocol, Undo};
use crate::state::Group;
use smallvec::SmallVec;
use std::sync::atomic::Ordering::AcqRel;

/// A node in doubt asks again after this many patrols.
const ASK_EVERY: u64 = 10;

impl<T> Protocol<T> for Cluster<T> {
    fn after_operation(&self, cx: &Context<'_, T>, group: &mut Group<T>) {
        group.review_border(&self.ops(cx));
    }

    fn may_undo(&self, cx: &Context<'_, T>, group: &mut Group<T>, start: SegId, cause: Cause) -> bool {
        group.may_undo(&self.ops(cx), start, cause)
    }

    fn before_undo(&self, cx: &Context<'_, T>, group: &mut Group<T>, undo: Undo<'_>) {
        group.undo_abroad(&self.ops(cx), undo);
    }

    fn after_loss(&self, cx: &Context<'_, T>, group: &mut Group<T>, pid: Pid) {
        group.lose_abroad(&self.ops(cx), pid);
    }
}

impl<T> ClusterOps<'_, T> {
    /// The node's share of a patrol.
    pub(crate) fn patrol(&self) {
        let mut tables = self.tables();
        tables.patrols += 1;
        tables.recent.swap(0, 1);
        let forgotten = std::mem::take(&mut tables.recent[0]);
        tables.relaying.retain(|proxy| proxy.is_relaying());
        let ask_again = tables.patrols.is_multiple_of(ASK_EVERY);
        tables.doubt(self, ask_again);
        for (name, peer) in tables.peers.iter_mut().filter(|(_, peer)| !peer.outbox.is_empty()) {
            // A call to dial may have gone unheard.
            peer.summoned &= peer.carrier.is_some();
            peer.summon(self.host, name);
        }
        if !tables.deferred.is_empty() {
            self.host.summon_carrier(None, "");
        }
        drop((tables, forgotten));
    }

    /// A group's share of a patrol.
    pub(crate) fn patrol_group(&self, group: &mut Group<T>) {
        let Some(border) = group.border_mut() else { return };
        let after_loss = Some(self.tables()).is_some_and(|tables| tables.patrols <= tables.last_loss);
        for seed in border.seeds.values_mut() {
            seed.wait = if after_loss { 0 } else { seed.wait.saturating_sub(1) };
        }
        for tie in border.ties.values_mut() {
            if let End::Export(export) = &mut tie.end {
                export.age = export.age.saturating_add(1);
            }
        }
        border.changed = true;
        group.send_probes(self);
    }
}

impl<T> Group<T> {
    fn review_border(&mut self, ops: &ClusterOps<'_, T>) {
        while self.border_mut().is_some_and(|border| std::mem::take(&mut border.changed)) {
            self.retire_stable_ties(ops);
            if self.border().is_some_and(Border::is_empty) {
                self.remote = None;
                return self.settle_delayed(ops);
            }
            if self.is_large() && !ops.host.may_block() {
                if let Some(pid) = self.segs.keys().next().map(|seg| seg.pid) {
                    ops.tables().defer(ops, Deferred::Look(pid));
                }
            } else if !self.apply_failure(ops) {
                self.start_rounds(ops);
            }
        }
    }

    fn settle_delayed(&mut self, ops: &ClusterOps<'_, T>) {
        let delayed = self.checks.values().filter(|check| !check.checkpoint.is_open());
        let mut suspects = SmallVec::new();
        for id in delayed.map(|check| check.checkpoint.id).collect::<Vec<CheckId>>() {
            self.suspect(id, &mut suspects);
        }
        self.settle(ops, suspects);
    }

    /// A rollback removes its ties itself, so a tie without a segment is a stable one.
    fn retire_stable_ties(&mut self, ops: &ClusterOps<'_, T>) {
        let Group { remote, segs, members, .. } = self;
        let Some(border) = Border::behind(remote) else { return };
        border.seals.retain(|_, seal| seal.segs.iter().any(|seg| segs.contains_key(seg)));
        border.seeds.retain(|seed, _| segs.contains_key(seed));
        border.placeholders.retain(|placeholder| segs.contains_key(&placeholder.seg));
        let stable: Vec<Id> =
            border.ties.iter().filter(|(_, tie)| !segs.contains_key(&tie.seg)).map(|(id, _)| *id).collect();
        for id in stable {
            let mut tables = ops.tables();
            let Some(tie) = border.remove(ops, &mut tables, id, TieOutcome::Settled) else { continue };
            let Some(process) = members.get(&tie.seg.pid).map(|member| &member.process) else { continue };
            match &tie.end {
                End::Import(_) if process.is_relaying() => tables.relaying.push(process.clone()),
                End::Import(_) => {}
                End::Export(export) if export.read == Some(tie.posts) => {}
                End::Export(_) => {
                    let confirm = tie.posts > 0;
                    if tables.send_on(ops, &tie.link, Frame::Release { tie: id, confirm }) && confirm {
                        process.relays.fetch_add(1, AcqRel);
                        tables.unconfirmed.insert(id, (process.clone(), tie.link.session));
                    }
                }
            }
        }
    }
}
