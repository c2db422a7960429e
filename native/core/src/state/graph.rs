//! Growing and walking the graph of segments.

use super::checkpoint::Check;
use super::group::Group;
use super::segment::{Edge, Origin, Segment};
use crate::base::{Pid, Point, SegId};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Up,
    Down,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Through {
    Causal,
    Any,
}

impl<T> Group<T> {
    /// Starts a segment that depends on the process's previous one, and on `source`. Without a
    /// source it must be a checkpoint's.
    pub fn start_segment(&mut self, pid: Pid, origin: Origin, source: Option<SegId>) -> Option<SegId> {
        let member = self.members.get_mut(&pid)?;
        let id = SegId { pid, serial: member.process.next_serial() };
        let previous = member.top();
        let earlier = previous.and_then(|previous| self.segs.get(&previous));
        let cause = source.and_then(|source| self.segs.get(&source));
        // Inheriting the older witness keeps the commit of a nested checkpoint constant-time.
        let witness = match (earlier.or(cause), origin) {
            (Some(seg), _) => seg.witness,
            (None, Origin::Check(check)) => check,
            (None, _) => return None,
        };
        let cover = cause
            .map(|cause| cause.cover)
            .filter(|cover| earlier.is_none_or(|earlier| earlier.cover.precedes(*cover)))
            .unwrap_or(id);
        member.push_segment(id);
        let seg = Segment {
            point: Point(id.serial),
            resumable: true,
            effects: false,
            shared_effects: false,
            undone: None,
            marked: false,
            origin,
            cover,
            witness,
            ins: SmallVec::new(),
            outs: SmallVec::new(),
            marks: None,
            events: self.pool.events(),
        };
        self.segs.insert(id, Box::new(seg));
        if let Some(check) = self.checks.get_mut(&witness) {
            check.witnessed.push(id);
        }
        for from in previous.into_iter().chain(source) {
            self.link(from, id, true);
        }
        Some(id)
    }

    pub fn link(&mut self, from: SegId, to: SegId, causal: bool) {
        if from == to {
            return;
        }
        let [Some(tail), Some(head)] = self.segs.get_disjoint_mut([&from, &to]) else { return };
        let edge = Edge { seg: from, causal };
        // A repeated edge is harmless, so only the likely repeats are looked for.
        if !head.ins.iter().rev().take(8).any(|known| *known == edge) {
            head.ins.push(edge);
            tail.outs.push(Edge { seg: to, causal });
        }
    }

    /// Whether whatever undoes `source` undoes `current` anyway, and may be allowed to.
    pub fn is_covered(&self, source: SegId, current: SegId) -> bool {
        let (Some(cause), Some(seg)) = (self.segs.get(&source), self.segs.get(&current)) else { return false };
        (source.precedes(current) || cause.cover.precedes(current) || cause.cover.precedes(seg.cover))
            && !self.is_sealed(current)
    }

    /// Makes all of `current` depend on `source`.
    pub fn join(&mut self, source: SegId, current: SegId) {
        if !self.is_covered(source, current)
            && let Some(seg) = self.segs.get_mut(&current)
        {
            seg.cover = current;
        }
        self.link(source, current, true);
    }

    /// The segments that `from` leads to or comes from, itself included.
    pub fn reach(&self, from: SegId, direction: Direction, through: Through) -> FxHashSet<SegId> {
        self.reach_within([from], direction, through, |_, _| true)
    }

    /// The same from several segments, taking only the steps that `allow` lets it.
    pub fn reach_within(
        &self,
        from: impl IntoIterator<Item = SegId>,
        direction: Direction,
        through: Through,
        mut allow: impl FnMut(SegId, Edge) -> bool,
    ) -> FxHashSet<SegId> {
        let mut found = FxHashSet::default();
        let mut stack: Vec<SegId> = from.into_iter().collect();
        while let Some(id) = stack.pop() {
            let Some(seg) = self.segs.get(&id).filter(|_| found.insert(id)) else { continue };
            let edges = match direction {
                Direction::Up => &seg.ins,
                Direction::Down => &seg.outs,
            };
            let usable = edges.iter().filter(|edge| (edge.causal || through == Through::Any) && allow(id, **edge));
            stack.extend(usable.map(|edge| edge.seg));
        }
        found
    }

    /// The checkpoints that start in `segs`, oldest first.
    pub fn checks_in(&self, segs: &FxHashSet<SegId>) -> Vec<&Check<T>> {
        let mut checks: Vec<_> = segs.iter().filter_map(|id| self.check_at(*id)).collect();
        checks.sort_unstable_by_key(|check| check.checkpoint.id);
        checks
    }

    pub fn check_at(&self, id: SegId) -> Option<&Check<T>> {
        self.checks.get(&self.segs.get(&id)?.check()?)
    }

    pub fn starts_open_check(&self, id: SegId) -> bool {
        self.check_at(id).is_some_and(|check| check.checkpoint.is_open())
    }

    /// The open checkpoints that keep `id` speculative, oldest first.
    pub fn open_upstream(&self, id: SegId) -> Vec<&Check<T>> {
        let mut checks = self.checks_in(&self.reach(id, Direction::Up, Through::Any));
        checks.retain(|check| check.checkpoint.is_open());
        checks
    }

    pub fn is_resumable(&self, id: SegId) -> bool {
        self.segs.get(&id).is_some_and(|seg| seg.resumable)
    }

    /// Newest first.
    pub fn segments_since(&self, pid: Pid, point: Point) -> SmallVec<[SegId; 4]> {
        let segs = self.members.get(&pid).into_iter().flat_map(|member| member.segs.iter().rev());
        segs.take_while(|id| self.segs.get(id).is_some_and(|seg| seg.point >= point)).copied().collect()
    }

    /// What the process depended on when it began the segment.
    pub fn enclosing(&self, start: SegId) -> FxHashSet<SegId> {
        let before = self.members.get(&start.pid).and_then(|member| member.before(start));
        self.reach_within(before, Direction::Up, Through::Causal, |_, _| true)
    }
}
