//! A group's ties, and what rounds and waves keep with them.

use super::frame::{Address, Frame, Id, Node, Terms, Wave};
use super::peer::Link;
use super::tables::{Tables, TieOutcome};
use crate::base::{Cause, Pid, SegId};
use crate::group::Context;
use crate::state::{Group, RemoteTies};
use rustc_hash::FxHashSet;
use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(super) struct Tie {
    pub seg: SegId,
    pub link: Arc<Link>,
    pub end: End,
    pub posts: u64,
    /// It can never be promised again.
    pub failed: Option<Cause>,
    /// Its session is over.
    pub broken: bool,
}

pub(super) enum End {
    Export(Export),
    Import(Import),
}

#[derive(Default)]
pub(super) struct Export {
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

pub(super) struct Import {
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

pub(super) type Segs = FxHashSet<SegId>;

/// Whatever reaches a sealed segment is sealed by the same round.
#[derive(Default)]
pub(super) struct Seal {
    pub segs: Segs,
    pub ties: Vec<Id>,
    /// Some of it has been undone, so the round cannot commit and the promise binds no more.
    pub is_void: bool,
}

impl Seal {
    pub fn absorb(&mut self, other: Seal) {
        self.segs.extend(other.segs);
        self.ties.extend(other.ties);
        self.is_void |= other.is_void;
    }
}

/// A segment that this node starts rounds for.
#[derive(Default)]
pub(super) struct Seed {
    /// The patrols until it is tried again.
    pub wait: u32,
    pub running: bool,
    pub nudged: bool,
    pub tries: u32,
    pub postponements: u32,
}

/// What an owner that carries on depends on while its wave is under way.
pub(super) struct Placeholder {
    pub wave: Id,
    pub seg: SegId,
    /// The sources whose steps the wave has undone.
    pub tainted: Vec<SegId>,
    /// As in [`Wave`].
    pub void: bool,
    /// As in [`crate::Mode::Report`].
    pub reports: bool,
}

/// The kill that a rollback is carrying out.
pub(super) struct Incoming {
    pub wave: Wave,
    pub link: Arc<Link>,
    pub tie: Id,
    pub reader: Option<SegId>,
}

#[derive(Default)]
pub(super) struct Border {
    pub(super) ties: BTreeMap<Id, Tie>,
    by_seg: BTreeSet<(SegId, Id)>,
    pub(super) seals: BTreeMap<Id, Seal>,
    pub(super) seeds: BTreeMap<SegId, Seed>,
    pub(super) placeholders: Vec<Placeholder>,
    /// Set while a rollback carries out a kill.
    pub(super) incoming: Option<Incoming>,
    /// And those of its heirs that are tainted.
    pub(super) tainted: Vec<SegId>,
    /// Segments may have gone, or checkpoints closed.
    pub(super) changed: bool,
}

impl Border {
    /// The border behind a group's [`Group::remote`], for when its other fields are borrowed too.
    pub(super) fn behind(remote: &mut Option<Box<dyn RemoteTies>>) -> Option<&mut Border> {
        (remote.as_deref_mut()? as &mut dyn Any).downcast_mut()
    }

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

    pub(super) fn remove<T>(
        &mut self,
        cx: &Context<'_, T>,
        tables: &mut Tables<T>,
        id: Id,
        outcome: TieOutcome,
    ) -> Option<Tie> {
        let mut tie = self.ties.remove(&id)?;
        self.by_seg.remove(&(tie.seg, id));
        tables.ties.remove(&id);
        tables.recent[0].ended_ties.insert(id, outcome);
        cx.keep_patrolling();
        if let End::Export(export) = &mut tie.end {
            export.nudge(cx, tables);
        }
        Some(tie)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ties.is_empty() && self.seals.is_empty() && self.placeholders.is_empty()
    }
}

impl RemoteTies for Border {
    fn is_sealed(&self, seg: SegId) -> bool {
        self.seals.values().any(|seal| !seal.is_void && seal.segs.contains(&seg))
    }

    fn has_exports_in(&self, segs: &Segs) -> bool {
        self.ties.values().any(|tie| tie.export().is_some() && segs.contains(&tie.seg))
    }

    fn imports_serializable(&self, seg: SegId) -> bool {
        self.import_at(seg).is_some_and(|(_, import)| import.terms.serializable)
    }

    fn incoming_reader(&self) -> Option<SegId> {
        self.incoming.as_ref()?.reader
    }

    fn note_change(&mut self) {
        self.changed = true;
    }

    fn absorb(&mut self, other: Box<dyn RemoteTies>) {
        let Ok(mut other) = (other as Box<dyn Any>).downcast::<Border>() else { return };
        if self.ties.len() < other.ties.len() {
            std::mem::swap(self, &mut other);
        }
        self.ties.extend(other.ties);
        self.by_seg.extend(other.by_seg);
        for (round, seal) in other.seals {
            self.seals.entry(round).or_default().absorb(seal);
        }
        self.seeds.extend(other.seeds);
        self.placeholders.extend(other.placeholders);
        self.changed |= other.changed;
    }
}

impl Export {
    pub(super) fn nudge<T>(&mut self, cx: &Context<'_, T>, tables: &mut Tables<T>) {
        for (coordinator, seed) in self.wanted.drain(..) {
            tables.send(cx, &coordinator, Frame::Nudge { seed });
        }
    }
}

impl<T> Group<T> {
    pub(super) fn border(&self) -> Option<&Border> {
        (self.remote.as_deref()? as &dyn Any).downcast_ref()
    }

    pub(super) fn border_mut(&mut self) -> Option<&mut Border> {
        Border::behind(&mut self.remote)
    }

    pub(super) fn ensure_border(&mut self) -> &mut Border {
        self.remote.get_or_insert_with(|| Box::new(Border::default()));
        self.border_mut().expect("a group's remote ties are always a border")
    }

    pub(super) fn tie(&self, id: Id) -> Option<&Tie> {
        self.border()?.ties.get(&id)
    }

    pub(super) fn tie_mut(&mut self, id: Id) -> Option<&mut Tie> {
        self.border_mut()?.ties.get_mut(&id)
    }

    pub(super) fn ties(&self) -> impl DoubleEndedIterator<Item = (Id, &Tie)> {
        self.border().into_iter().flat_map(|border| &border.ties).map(|(id, tie)| (*id, tie))
    }
}
