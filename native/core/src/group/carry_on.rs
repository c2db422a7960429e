//! What a process keeps of its undone segments when it does not go back past them.

use super::context::Context;
use crate::base::{CheckId, Mode, Pid, Point, SegId};
use crate::state::{Direction, Group, Origin, Step, Through};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

/// What an owner that carries on keeps of its undone segments.
pub(super) struct Retained {
    pub sources: Vec<SegId>,
    pub commits: Vec<CheckId>,
    pub tainted: bool,
}

impl<T> Group<T> {
    pub(super) fn retained_by_owner(&self, start: SegId, dead: &FxHashSet<SegId>, mode: Mode) -> Retained {
        let own =
            self.members.get(&start.pid).into_iter().flat_map(|m| m.segs.iter().rev().take_while(|seg| **seg >= start));
        let commits =
            own.filter_map(|id| self.segs.get(id)).flat_map(|seg| &seg.events).filter_map(|event| match event.step {
                Step::Commit(check) if self.checks.get(&check).is_some_and(|check| check.start < start) => Some(check),
                _ => None,
            });
        let mut retained = Retained { sources: Vec::new(), commits: commits.collect(), tainted: false };
        if mode != Mode::Abandon {
            let before = self.members.get(&start.pid).and_then(|member| member.before(start));
            let is_foreign = |seg| before.is_none_or(|before| !self.is_covered(seg, before));
            let seen = self.reach_within(self.top(start.pid), Direction::Up, Through::Causal, |head, edge| {
                let undone = dead.contains(&edge.seg);
                if !undone && edge.seg.pid != start.pid && self.segs.contains_key(&edge.seg) {
                    retained.sources.push(edge.seg);
                    retained.tainted |= is_foreign(edge.seg) && head.pid != start.pid && head.pid != edge.seg.pid;
                }
                undone
            });
            // Another checkpoint may be undone whole, and leave nothing of it to depend on: by a join, or
            // because it is nested in one that has seen the owner's steps.
            retained.tainted |= seen.iter().any(|id| {
                let began_apart =
                    || self.members.get(&id.pid).and_then(|m| m.before(*id)).is_none_or(|b| !dead.contains(&b));
                let is_nested = || {
                    let segs = self.members.get(&id.pid).filter(|m| m.open > 0).into_iter().flat_map(|m| &m.segs);
                    segs.take_while(|seg| !dead.contains(seg))
                        .any(|seg| self.starts_open_check(*seg) && is_foreign(*seg))
                };
                id.pid != start.pid && self.check_at(*id).is_some() && (began_apart() || is_nested())
            });
        }
        retained
    }

    /// Gives the owner's dependencies and commits a segment to live in. If a dependency is undone,
    /// the owner goes back to the check after all.
    pub(super) fn keep_dependencies(
        &mut self,
        cx: &Context<'_, T>,
        owner: Pid,
        retained: Retained,
        (point, resumable): (Point, bool),
        suspects: &mut SmallVec<[SegId; 8]>,
    ) {
        let top = self.top(owner);
        let uncovered = retained.sources.iter().find(|source| top.is_none_or(|top| !self.is_covered(**source, top)));
        if resumable && let Some(&source) = uncovered {
            self.keep_point(owner, Origin::Forced, source, (point, resumable), suspects);
        }
        let Some(top) = self.top(owner) else { return };
        for source in retained.sources {
            self.join(source, top);
        }
        for check in retained.commits {
            self.log_commit(cx, top, check);
        }
    }

    /// Starts a segment that depends on `source`, at the restore point that the process goes back to.
    pub(super) fn keep_point(
        &mut self,
        pid: Pid,
        origin: Origin,
        source: SegId,
        place: (Point, bool),
        suspects: &mut SmallVec<[SegId; 8]>,
    ) {
        if let Some(id) = self.start_segment(pid, origin, Some(source))
            && let Some(seg) = self.segs.get_mut(&id)
        {
            (seg.point, seg.resumable) = place;
            // Its witness was taken from a segment that may be a suspect itself.
            seg.marked = true;
            suspects.push(id);
            if let Some(rewind) = self.members.get_mut(&pid).and_then(|member| member.rewind.as_mut()) {
                rewind.keeps_point = true;
            }
        }
    }
}
