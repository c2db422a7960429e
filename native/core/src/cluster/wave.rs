//! Waves: a rollback on its way along ties, acknowledged hop by hop back to its owner.
//!
//! An owner that carries on keeps the dependencies of what it has seen, but those of a proxy are
//! known only to its exporter. So the owner depends on a *placeholder*, which this one wave cannot undo:
//! each kill names the dead segment's live sources, its *heirs*, and they take its place.

use super::border::{Incoming, Placeholder, Segs, Tie};
use super::exchanges::{Fanout, Origin, Sequel};
use super::frame::{Frame, Heir, Id, Wave};
use super::node::{ClusterOps, Stall, if_there};
use super::peer::Link;
use super::tables::{Deferred, Tables, TieOutcome};
use crate::base::{Cause, Mode, Pid, SegId, Status};
use crate::group::Undo;
use crate::state::{Direction, Group, Member, RemoteTies, Through};
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

/// A wave that has not run out of heirs by then undoes the placeholder, and its owner is run again.
const REACH: u8 = u8::MAX;

impl<T> Group<T> {
    /// Passes on a rollback. What an owner that carries on keeps depending on becomes a placeholder.
    pub(super) fn undo_abroad(&mut self, ops: &ClusterOps<'_, T>, undo: Undo<'_>) {
        let Undo { start, cause, mode, dead, sources, reader } = undo;
        self.void_seals(dead);
        let owner = start.pid;
        let leaves = self.border().is_some_and(|border| border.has_exports_in(dead));
        let incoming = self.border_mut().and_then(|border| border.incoming.take());
        let mut wave = incoming
            .as_ref()
            .map_or_else(|| Wave { id: ops.tables().fresh(), cause, reach: 0, void: false }, |i| i.wave);
        let mut placeholder = None;
        if let Some(sources) = sources.filter(|sources| leaves && !sources.is_empty()) {
            placeholder = self.open_placeholder(ops, wave.id, start, dead, mode);
            *sources = placeholder.into_iter().collect();
            wave.reach = REACH;
        }

        // Newest first, since a proxy dies with the one before it and would lose its heirs.
        let dying: Vec<Id> = self.ties().rev().filter(|(_, tie)| dead.contains(&tie.seg)).map(|(id, _)| id).collect();
        let mut tables = ops.tables();
        let outcome = TieOutcome::Killed { wave: wave.id };
        tables.recent[0].ended_ties.extend(dying.iter().map(|id| (*id, outcome)));
        let fanout = tables.fresh();
        let mut unanswered = 0;
        for &id in &dying {
            let Some(tie) = self.tie(id).filter(|tie| tie.export().is_some() && tables.is_up(&tie.link)) else {
                continue;
            };
            let (seg, link) = (tie.seg, tie.link.clone());
            let mut heirs = Vec::new();
            // The placeholder has the sources of the owner's own segments already.
            if wave.reach > 1 && (placeholder.is_none() || seg.pid != owner) {
                for (source, tainted) in self.heirs(seg, dead, owner) {
                    if !self.is_spent(source, &tables, outcome) {
                        heirs.push(Heir { tie: self.heir_tie(ops, &mut tables, source, &link), tainted });
                    }
                }
            }
            let void = wave.reach > 1 && self.rests_on_void(seg, dead, start, wave.void);
            let wave = Wave { reach: wave.reach.saturating_sub(1), void, ..wave };
            let reader = reader.map(|reader| self.heir_tie(ops, &mut tables, reader, &link));
            tables.send_on(ops, &link, Frame::Kill { tie: id, wave, heirs, reader });
            tables.kills.insert(id, (fanout, link.session));
            unanswered += 1;
        }
        if let Some(border) = self.border_mut() {
            dying.into_iter().for_each(|id| drop(border.remove(ops, &mut tables, id, outcome)));
        }
        let sequel = match (incoming, self.members.get_mut(&owner)) {
            (Some(incoming), _) => Sequel::Answer(incoming.link, incoming.tie),
            (None, Some(member)) if leaves => {
                member.process.hooks.fetch_add(1, AcqRel);
                member.rewind.iter_mut().for_each(|rewind| rewind.changed.push(Pid::proxy(0)));
                Sequel::End(Origin { owner: member.process.clone(), placeholder })
            }
            (None, _) => return,
        };
        tables.fanouts.insert(fanout, Fanout { unanswered: unanswered + 1, sequel });
        tables.count_down(ops, fanout);
    }

    /// A tie for the peer to depend on `seg` by. Were each kill to make its own, the proxies would be
    /// heirs in turn, and multiply with every rollback.
    fn heir_tie(&mut self, ops: &ClusterOps<'_, T>, tables: &mut Tables<T>, seg: SegId, link: &Arc<Link>) -> Id {
        let fits = |tie: &Tie| tie.link.session == link.session && tie.export().is_some() && tie.failed.is_none();
        let known = self.border().and_then(|border| border.at(seg).find(|(_, tie)| fits(tie)));
        known.map(|(id, _)| id).unwrap_or_else(|| self.tie_to(ops, tables, seg, link, None, true))
    }

    /// The live segments that `seg` depends on by way of dead ones, and whether each is tainted.
    fn heirs(&self, seg: SegId, dead: &Segs, owner: Pid) -> BTreeMap<SegId, bool> {
        let mut heirs = BTreeMap::new();
        self.reach_within([seg], Direction::Up, Through::Causal, |head, edge| {
            let undone = dead.contains(&edge.seg);
            if !undone && self.segs.contains_key(&edge.seg) && (edge.seg.pid != owner || owner.is_proxy()) {
                *heirs.entry(edge.seg).or_default() |= if head.pid.is_proxy() {
                    self.is_tainted(edge.seg, head)
                } else {
                    head.pid != owner && head.pid != edge.seg.pid
                };
            }
            undone
        });
        heirs
    }

    /// Whether `seg` depends on a checkpoint that is undone whole, though it began apart from `start`.
    /// `void` says that of `start` itself.
    fn rests_on_void(&self, seg: SegId, dead: &Segs, start: SegId, void: bool) -> bool {
        let began_apart =
            |id: SegId| self.members.get(&id.pid).and_then(|m| m.before(id)).is_none_or(|b| !dead.contains(&b));
        let seen = self.reach_within([seg], Direction::Up, Through::Causal, |_, edge| dead.contains(&edge.seg));
        seen.into_iter().any(|id| {
            if id.pid == start.pid {
                void
            } else {
                !id.pid.is_proxy() && self.check_at(id).is_some() && began_apart(id)
            }
        })
    }

    fn identity(&self, import: Id) -> Option<Id> {
        Some(self.tie(import)?.import()?.terms.identity)
    }

    /// The segment that an import stands for if that is here, or the first proxy that this node has for it.
    /// Passing on a proxy of a proxy would make ever longer chains of them.
    fn original(&self, import: Id) -> Option<SegId> {
        let original = self.identity(import).and_then(|identity| self.tie(identity)).filter(|tie| tie.failed.is_none());
        original.or(self.tie(import)).map(|tie| tie.seg)
    }

    fn is_tainted(&self, source: SegId, head: SegId) -> bool {
        self.border().is_some_and(|border| {
            border.tainted.contains(&source)
                || border
                    .placeholders
                    .iter()
                    .any(|placeholder| placeholder.seg == head && placeholder.tainted.contains(&source))
        })
    }

    /// Whether it stands for an export of this node that the wave has killed. Passing it on would
    /// have the wave chase it round a cycle.
    fn is_spent(&self, source: SegId, tables: &Tables<T>, outcome: TieOutcome) -> bool {
        let import = self.border().and_then(|border| border.import_at(source));
        import.is_some_and(|(_, import)| {
            import.terms.identity.node == tables.incarnation
                && tables.tie_outcome(import.terms.identity) == Some(outcome)
        })
    }

    fn open_placeholder(
        &mut self,
        ops: &ClusterOps<'_, T>,
        wave: Id,
        start: SegId,
        dead: &Segs,
        mode: Mode,
    ) -> Option<SegId> {
        let owner = self.members.get(&start.pid)?;
        let (heirs, before) = (self.heirs(owner.top()?, dead, start.pid), owner.before(start));
        let void = self.rests_on_void(owner.top()?, dead, start, false);
        let process = ops.new_proxy();
        let shared = owner.process.group.lock().clone();
        *process.group.lock() = shared;
        let pid = process.pid;
        self.members.insert(pid, Box::new(Member::new(process)));
        self.touch(pid);
        let seg = self.start_proxy(ops, pid, false)?;
        let mut placeholder = Placeholder {
            wave,
            seg,
            tainted: Vec::new(),
            void,
            reports: mode == Mode::Report && self.is_resumable(start),
        };
        for (source, tainted) in heirs {
            self.link(source, seg, true);
            if tainted && before.is_none_or(|before| !self.is_covered(source, before)) {
                placeholder.tainted.push(source);
            }
        }
        self.border_mut()?.placeholders.push(placeholder);
        Some(seg)
    }

    /// Takes the wave's placeholder out of the way of the rollback from `proxy`.
    fn reroute_placeholder(&mut self, wave: Wave, proxy: SegId) -> Option<()> {
        let index = self.border()?.placeholders.iter().position(|placeholder| placeholder.wave == wave.id)?;
        let seg = self.border()?.placeholders[index].seg;
        let dead = self.undone_with(proxy, Mode::Resume);
        let heirs = dead.contains(&seg).then(|| self.heirs(seg, &dead, proxy.pid))?;
        let void = self.rests_on_void(seg, &dead, proxy, wave.void);
        self.border_mut()?.placeholders[index].void |= void;
        for edge in std::mem::take(&mut self.segs.get_mut(&seg)?.ins) {
            if let Some(tail) = self.segs.get_mut(&edge.seg) {
                tail.outs.retain(|out| out.seg != seg);
            }
        }
        heirs.keys().for_each(|source| self.link(*source, seg, true));
        let tainted = &mut self.border_mut()?.placeholders[index].tainted;
        tainted.retain(|source| !dead.contains(source) && !heirs.contains_key(source));
        tainted.extend(heirs.into_iter().filter(|(_, tainted)| *tainted).map(|(source, _)| source));
        Some(())
    }

    fn close_placeholder(&mut self, ops: &ClusterOps<'_, T>, seg: SegId) -> Option<()> {
        let placeholders = &mut self.border_mut()?.placeholders;
        let placeholder = placeholders.swap_remove(placeholders.iter().position(|placeholder| placeholder.seg == seg)?);
        if placeholder.reports && (placeholder.void || !placeholder.tainted.is_empty()) {
            self.undo_from(ops, seg, Cause::Dependency, Mode::Resume);
            return Some(());
        }
        let checkpoint = &self.check_at(seg)?.checkpoint;
        checkpoint.set_status(Status::Delayed);
        let mut suspects = SmallVec::new();
        self.suspect(checkpoint.id, &mut suspects);
        self.members.get_mut(&seg.pid)?.open -= 1;
        self.settle(ops, suspects);
        Some(())
    }
}

impl<T> ClusterOps<'_, T> {
    pub(super) fn kill(
        &self,
        from: &Arc<Link>,
        id: Id,
        wave: Wave,
        heirs: &[Heir],
        reader: Option<Id>,
    ) -> Result<(), Stall> {
        let proxy = self.tied(id);
        for tie in heirs.iter().map(|heir| heir.tie).chain(reader) {
            let (Some(proxy), Some(other)) = (&proxy, self.tied(tie)) else { continue };
            let identity = if_there(self.in_joint_group(proxy, &other, |group| Ok(group.identity(tie))))?;
            if let Some(original) = identity.flatten().and_then(|identity| self.tied(identity)) {
                if_there(self.in_joint_group(proxy, &original, |_| Ok(())))?;
            }
        }
        let passed_on = self.at_border(proxy, |group| {
            let seg = group.tie(id).filter(|tie| tie.import().is_some())?.seg;
            for heir in heirs {
                let Some(source) = group.original(heir.tie) else { continue };
                group.border_mut()?.tainted.extend(heir.tainted.then_some(source));
                group.link(source, seg, true);
            }
            if wave.reach > 0 {
                group.reroute_placeholder(wave, seg);
            }
            let reader = reader.and_then(|reader| group.original(reader));
            group.border_mut()?.incoming = Some(Incoming { wave, link: from.clone(), tie: id, reader });
            group.undo_from(self, seg, wave.cause, Mode::Resume);
            group.border_mut().into_iter().for_each(|border| border.tainted.clear());
            Some(())
        })?;
        if passed_on.flatten().is_none() {
            self.tables().send_on(self, from, Frame::Killed { tie: id });
        }
        Ok(())
    }

    pub(super) fn end_wave(&self, origin: &Origin<T>) -> Result<(), Stall> {
        if let Some(placeholder) = origin.placeholder {
            self.at_border(self.registry.find(placeholder.pid), |group| group.close_placeholder(self, placeholder))?;
        }
        origin.owner.hooks.fetch_sub(1, AcqRel);
        origin.owner.wake(self.host, None);
        Ok(())
    }
}

impl<T> Tables<T> {
    /// The importer has undone the tie, or is lost.
    pub(super) fn killed(&mut self, ops: &ClusterOps<'_, T>, tie: Id) {
        if let Some((fanout, _)) = self.kills.remove(&tie) {
            self.count_down(ops, fanout);
        }
    }

    fn count_down(&mut self, ops: &ClusterOps<'_, T>, id: Id) {
        let Some(mut fanout) = self.fanouts.remove(&id) else { return };
        fanout.unanswered -= 1;
        match fanout.sequel {
            _ if fanout.unanswered > 0 => drop(self.fanouts.insert(id, fanout)),
            Sequel::Answer(link, tie) => _ = self.send_on(ops, &link, Frame::Killed { tie }),
            Sequel::End(origin) => self.defer(ops, Deferred::WaveEnded(origin)),
        }
    }
}
