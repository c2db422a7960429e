//! A group's ties, and what each of its operations ends with while it has any.

use super::frame::{Address, Frame, Id, Node, Terms};
use super::round::Seed;
use super::seal::Seal;
use super::session::{Stall, if_there};
use super::tables::{Chore, Fate, Link, Tables};
use super::wave::{Ghost, Incoming};
use crate::group::{Check, Delay, Group, Origin};
use crate::stats::Counter;
use crate::{Cause, CheckId, Ops, Options, Pid, Process, SegId};
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Release};

pub(crate) struct Tie {
    pub seg: SegId,
    pub link: Arc<Link>,
    pub end: End,
    pub posts: u64,
    /// It can never be promised again.
    pub failed: Option<Cause>,
    /// Its session is over.
    pub broken: bool,
}

pub(crate) enum End {
    Export(Export),
    Import(Import),
}

#[derive(Default)]
pub(crate) struct Export {
    /// It carries no posts, only a dependency that a rollback has left.
    pub heir: bool,
    /// The process has asked something of the peer, and has had nothing from it since.
    pub asking: bool,
    /// A round has committed it, and the importer had then read this many posts.
    pub read: Option<u64>,
    /// How many patrols have seen it.
    pub age: u32,
    /// The coordinators that an open checkpoint above it has turned away.
    pub wanted: Vec<(Node, Address)>,
}

pub(crate) struct Import {
    pub terms: Terms,
    /// It comes, as far as the exporter knew, from nothing but a segment of this group.
    pub echo: bool,
    /// The process that it has spawned does not know yet, for all one can tell.
    pub spawns: bool,
}

impl Tie {
    pub fn new(seg: SegId, link: Arc<Link>, end: End) -> Self {
        Tie { seg, link, end, posts: 0, failed: None, broken: false }
    }

    pub fn export(&self) -> Option<&Export> {
        if let End::Export(export) = &self.end { Some(export) } else { None }
    }

    pub fn import(&self) -> Option<&Import> {
        if let End::Import(import) = &self.end { Some(import) } else { None }
    }
}

#[derive(Default)]
pub(crate) struct Border {
    pub(super) ties: BTreeMap<Id, Tie>,
    by_seg: BTreeSet<(SegId, Id)>,
    pub(super) seals: BTreeMap<Id, Seal>,
    pub(super) seeds: BTreeMap<SegId, Seed>,
    pub(super) ghosts: Vec<Ghost>,
    /// Set while a rollback carries out a kill.
    pub(super) incoming: Option<Incoming>,
    /// And those of its heirs that are tainted.
    pub(super) tainted: Vec<SegId>,
    /// Segments may have gone, or checkpoints closed.
    pub(super) changed: bool,
}

impl Border {
    pub(super) fn insert(&mut self, id: Id, tie: Tie) {
        self.by_seg.insert((tie.seg, id));
        self.ties.insert(id, tie);
    }

    /// The ties of one process, oldest segment first.
    pub(super) fn of(&self, pid: Pid) -> impl DoubleEndedIterator<Item = (Id, &Tie)> {
        self.between(SegId { pid, serial: 0 }, SegId { pid, serial: u64::MAX })
    }

    pub(super) fn at(&self, seg: SegId) -> impl DoubleEndedIterator<Item = (Id, &Tie)> {
        self.between(seg, seg)
    }

    fn between(&self, first: SegId, last: SegId) -> impl DoubleEndedIterator<Item = (Id, &Tie)> {
        let (least, greatest) = (Id { node: 0, serial: 0 }, Id { node: u64::MAX, serial: u64::MAX });
        self.by_seg.range((first, least)..=(last, greatest)).filter_map(|(_, id)| Some((*id, self.ties.get(id)?)))
    }

    pub(super) fn import_at(&self, seg: SegId) -> Option<(Id, &Import)> {
        self.at(seg).find_map(|(id, tie)| Some((id, tie.import()?)))
    }

    pub(super) fn remove<T>(&mut self, ops: Ops<'_, T>, tables: &mut Tables<T>, id: Id, fate: Fate) -> Option<Tie> {
        let mut tie = self.ties.remove(&id)?;
        self.by_seg.remove(&(tie.seg, id));
        tables.ties.remove(&id);
        tables.recent[0].fates.insert(id, fate);
        ops.keep_patrolling();
        if let End::Export(export) = &mut tie.end {
            export.nudge(ops, tables);
        }
        Some(tie)
    }

    pub(crate) fn merge(ours: &mut Option<Box<Border>>, mut theirs: Box<Border>) {
        let ours = ours.get_or_insert_default();
        if ours.ties.len() < theirs.ties.len() {
            std::mem::swap(ours, &mut theirs);
        }
        ours.ties.extend(theirs.ties);
        ours.by_seg.extend(theirs.by_seg);
        for (round, seal) in theirs.seals {
            ours.seals.entry(round).or_default().absorb(seal);
        }
        ours.seeds.extend(theirs.seeds);
        ours.ghosts.extend(theirs.ghosts);
        ours.changed |= theirs.changed;
    }
}

impl Export {
    pub(super) fn nudge<T>(&mut self, ops: Ops<'_, T>, tables: &mut Tables<T>) {
        for (coordinator, seed) in self.wanted.drain(..) {
            tables.send(ops, &coordinator, Frame::Nudge { seed });
        }
    }
}

impl<T> Ops<'_, T> {
    /// A process that stands for something on another node. It counts as dead, so that nothing
    /// waits for it to sync, and it leaves the tables with its last segment.
    pub(super) fn new_proxy(self) -> Arc<Process<T>> {
        let process = self.engine.process(Pid::proxy(self.tables().fresh().serial));
        process.watched.store(true, Release);
        process.dead.store(true, Release);
        process
    }

    /// Runs a step whose cost can grow with the group, if the process is still in one.
    pub(super) fn at_border<R>(
        self,
        process: Option<Arc<Process<T>>>,
        step: impl FnOnce(&mut Group<T>) -> R,
    ) -> Result<Option<R>, Stall> {
        let Some(process) = process else { return Ok(None) };
        if_there(self.in_group(&process, |group| {
            self.afford(|| group.is_large())?;
            Ok(step(group))
        }))
    }
}

impl<T> Group<T> {
    pub(super) fn tie(&self, id: Id) -> Option<&Tie> {
        self.border.as_ref()?.ties.get(&id)
    }

    pub(super) fn tie_mut(&mut self, id: Id) -> Option<&mut Tie> {
        self.border.as_mut()?.ties.get_mut(&id)
    }

    pub(super) fn ties(&self) -> impl DoubleEndedIterator<Item = (Id, &Tie)> {
        self.border.iter().flat_map(|border| &border.ties).map(|(id, tie)| (*id, tie))
    }

    pub(crate) fn unsettle_border(&mut self) {
        if let Some(border) = &mut self.border {
            border.changed = true;
        }
    }

    /// Starts a segment of a proxy process, under a checkpoint of its own.
    pub(super) fn start_proxy(&mut self, ops: Ops<'_, T>, pid: Pid, strict: bool) -> Option<SegId> {
        let member = self.members.get_mut(&pid)?;
        let options = Options { strict, max_events: u64::MAX, ..Options::default() };
        let checkpoint = ops.engine.checkpoint(&member.process, options);
        let (id, handle) = (checkpoint.id, ops.host.handle(&checkpoint)?);
        member.open += 1;
        // It may have left the table with its last segment, just before it joined this group.
        ops.engine.processes.insert(pid, member.process.clone());
        let start = self.start_segment(pid, Origin::Check(id), None)?;
        let witnessed = self.segs.get(&start).filter(|seg| seg.witness == id).map(|_| start).into_iter().collect();
        ops.engine.checkpoints.insert(id, checkpoint.clone());
        self.checks.insert(
            id,
            Check { checkpoint, handle, start, witnessed, delay: Delay::new(id), setbacks: Default::default() },
        );
        ops.count(Counter::Checks, 1);
        ops.keep_patrolling();
        Some(start)
    }

    /// Whether a delayed commit starts here that only the border may settle, as other nodes may
    /// have to agree to it.
    pub(crate) fn is_detained(&self, id: SegId) -> bool {
        self.border.is_some() && !id.pid.is_proxy()
    }

    #[cold]
    pub(crate) fn mind_border(&mut self, ops: Ops<'_, T>) {
        while self.border.as_mut().is_some_and(|border| std::mem::take(&mut border.changed)) {
            self.retire_stable_ties(ops);
            if self
                .border
                .take_if(|border| border.ties.is_empty() && border.seals.is_empty() && border.ghosts.is_empty())
                .is_some()
            {
                return self.settle_detained(ops);
            }
            if self.is_large() && !ops.host.may_block() {
                if let Some(pid) = self.segs.keys().next().map(|seg| seg.pid) {
                    ops.tables().defer(ops, Chore::Look(pid));
                }
            } else if !self.apply_failure(ops) {
                self.start_rounds(ops);
            }
        }
    }

    fn settle_detained(&mut self, ops: Ops<'_, T>) {
        let delayed = self.checks.values().filter(|check| !check.checkpoint.is_open());
        let mut suspects = SmallVec::new();
        for id in delayed.map(|check| check.checkpoint.id).collect::<Vec<CheckId>>() {
            self.suspect(id, &mut suspects);
        }
        self.settle(ops, suspects);
    }

    /// A rollback removes its ties itself, so a tie without a segment is a stable one.
    fn retire_stable_ties(&mut self, ops: Ops<'_, T>) {
        let Group { border: Some(border), segs, members, .. } = self else { return };
        border.seals.retain(|_, seal| seal.segs.iter().any(|seg| segs.contains_key(seg)));
        border.seeds.retain(|seed, _| segs.contains_key(seed));
        border.ghosts.retain(|ghost| segs.contains_key(&ghost.seg));
        let stable: Vec<Id> =
            border.ties.iter().filter(|(_, tie)| !segs.contains_key(&tie.seg)).map(|(id, _)| *id).collect();
        for id in stable {
            let mut tables = ops.tables();
            let Some(tie) = border.remove(ops, &mut tables, id, Fate::Settled) else { continue };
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
