//! A group: connected segments, with their processes and checkpoints, behind one lock.

#[path = "../state/graph.rs"]
mod graph;
#[path = "../state/member.rs"]
mod member;
#[path = "../state/segment.rs"]
mod segment;
mod settle;
#[path = "../state/pool.rs"]
mod spares;
mod undo;

pub(crate) use graph::{Direction, Through};
pub(crate) use member::{Member, Post, Showing, TrackedCall};
pub(crate) use segment::{Check, Delay, Edge, Event, Origin, Segment, Step};
pub(crate) use settle::parcel;
pub use undo::Mode;

use crate::cluster::Border;
use crate::stats::Counter;
use crate::{CallId, CheckId, Error, Ops, Pid, SegId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

/// Walking and freeing this many segments, or a few times as many events, takes well under 1 ms.
pub(crate) const LARGE: usize = 512;

pub(crate) struct Group<T> {
    pub segs: FxHashMap<SegId, Box<Segment<T>>>,
    pub members: FxHashMap<Pid, Box<Member<T>>>,
    pub checks: FxHashMap<CheckId, Check<T>>,
    pub tracked: FxHashMap<CallId, TrackedCall<T>>,
    /// False if no serializable checkpoint has been in it.
    pub serializes: bool,
    /// Counts events, and orders them consistently with causality.
    pub clock: u64,
    /// No checkpoint can be over its `max_events` before the clock gets here.
    pub next_audit: u64,
    pub events: usize,
    /// Members that wait for a segment to turn stable.
    pub waiters: usize,
    /// Its ties to other nodes, while it has any.
    pub border: Option<Box<Border>>,
    /// The recordings that may follow some of its segments.
    pub tapes: Vec<Arc<crate::Tape>>,
    pub spares: spares::Spares<T>,
    /// Members that the running operation may have left with nothing to keep them here.
    touched: SmallVec<[Pid; 4]>,
}

impl<T> Default for Group<T> {
    fn default() -> Self {
        Group {
            segs: FxHashMap::default(),
            members: FxHashMap::default(),
            checks: FxHashMap::default(),
            tracked: FxHashMap::default(),
            serializes: false,
            clock: 0,
            next_audit: u64::MAX,
            events: 0,
            waiters: 0,
            border: None,
            tapes: Vec::new(),
            spares: spares::Spares::default(),
            touched: SmallVec::new(),
        }
    }
}

impl<T> Group<T> {
    pub fn size(&self) -> usize {
        self.segs.len() + self.members.len()
    }

    pub fn is_large(&self) -> bool {
        self.segs.len() + self.events / 4 > LARGE
    }

    /// Whether the next insertion rehashes a large table.
    pub fn is_due_to_grow(&self) -> bool {
        let full = |len: usize, capacity: usize| len > 8 * LARGE && len == capacity;
        full(self.segs.len(), self.segs.capacity())
            || full(self.members.len(), self.members.capacity())
            || full(self.checks.len(), self.checks.capacity())
    }

    pub fn absorb(&mut self, other: &mut Group<T>) {
        let clock = self.clock.max(other.clock);
        let headroom = |group: &Group<T>| group.next_audit.saturating_sub(group.clock);
        self.next_audit = clock.saturating_add(headroom(self).min(headroom(other)));
        self.clock = clock;
        self.events += std::mem::take(&mut other.events);
        self.waiters += std::mem::take(&mut other.waiters);
        self.segs.extend(other.segs.drain());
        self.members.extend(other.members.drain());
        self.checks.extend(other.checks.drain());
        self.tracked.extend(other.tracked.drain());
        self.serializes |= other.serializes;
        if let Some(border) = other.border.take() {
            Border::merge(&mut self.border, border);
        }
        if !other.tapes.is_empty() {
            self.absorb_tapes(other);
        }
        other.reset();
    }

    /// Runs one operation, and then what every operation has to end with.
    pub fn run<R>(&mut self, ops: Ops<'_, T>, step: impl FnOnce(&mut Self) -> R) -> R {
        let result = step(self);
        if self.clock > self.next_audit && (ops.host.may_block() || !self.is_large()) {
            self.audit(ops);
        }
        if self.border.is_some() {
            self.mind_border(ops);
        }
        while let Some(pid) = self.touched.pop() {
            self.tidy(ops, pid);
        }
        if self.members.is_empty() {
            self.reset();
        }
        result
    }

    /// An empty group may be kept as a spare, but not with large tables.
    fn reset(&mut self) {
        if self.segs.capacity().max(self.members.capacity()) > 16 {
            *self = Group::default();
        }
        self.tapes.clear();
        self.tracked.shrink_to_fit();
        self.serializes = false;
        self.next_audit = u64::MAX;
    }

    pub fn touch(&mut self, pid: Pid) {
        if !self.touched.iter().rev().take(3).any(|known| *known == pid) {
            self.touched.push(pid);
        }
    }

    fn tidy(&mut self, ops: Ops<'_, T>, pid: Pid) {
        let Some(member) = self.members.get_mut(&pid) else { return };
        let dead = member.process.dead.load(Acquire);
        if dead {
            member.abandon(ops);
        }
        member.admit_next(ops);
        if member.is_idle() {
            self.unblock(pid);
            if let Some(mut member) = self.members.remove(&pid) {
                self.spares.strip(&mut member);
                *member.process.group.lock() = None;
                if dead {
                    // A proxy may have joined another group already.
                    let is_free =
                        |known: &Arc<_>| Arc::ptr_eq(known, &member.process) && member.process.group.lock().is_none();
                    ops.engine.processes.remove_if(&pid, |_, known| is_free(known));
                }
            }
        }
    }

    /// Begins a step of `pid`, which must not be based on undone state.
    pub fn enter(&mut self, ops: Ops<'_, T>, pid: Pid) -> Result<&mut Member<T>, Error> {
        ops.afford(|| self.clock > self.next_audit)?;
        self.unblock(pid);
        let member = self.members.get_mut(&pid).ok_or(Error::Stable)?;
        if member.rewind.is_some() { Err(Error::Rewound) } else { Ok(member) }
    }

    /// Begins a step that only a speculative process takes, and gives its current segment.
    pub fn enter_speculative(&mut self, ops: Ops<'_, T>, pid: Pid) -> Result<SegId, Error> {
        self.enter(ops, pid)?.top().ok_or(Error::Stable)
    }

    pub fn top(&self, pid: Pid) -> Option<SegId> {
        self.members.get(&pid)?.top()
    }

    pub fn log(&mut self, ops: Ops<'_, T>, id: SegId, step: Step<T>) {
        if let Some(seg) = self.segs.get_mut(&id) {
            self.clock += 1;
            self.events += 1;
            seg.events.push(Event { time: self.clock, step });
            ops.count(Counter::Events, 1);
            if !self.tapes.is_empty() {
                self.record_step(ops, id);
            }
        }
    }

    fn remove_segment(&mut self, ops: Ops<'_, T>, id: SegId, is_undone: bool) -> Option<Box<Segment<T>>> {
        let mut seg = self.segs.remove(&id)?;
        if let Some(marks) = seg.marks.take() {
            self.end_calls(ops, marks.calls, is_undone);
            self.forget_reader(id, &marks.read);
        }
        self.events -= seg.events.len();
        ops.count(Counter::Events, -(seg.events.len() as i64));
        Some(seg)
    }
}
