//! Who is blocked on whom, and the breaking of wait cycles.

use crate::group::{Group, Member, Origin};
use crate::stats::Counter;
use crate::{Cause, CheckId, Error, Ops, Pid, Process, SegId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// Why a process is about to park.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    /// For time to pass, or for its own end to turn stable.
    Idle,
    /// For a message, perhaps from a process that it has asked.
    Receive,
    /// For this process's reply.
    Call(Pid),
    /// For this segment to turn stable.
    Stable(SegId),
}

/// The speculative spawns of each process that may be waiting for them. Only a patrol works this
/// out: a parent does not say whom it expects to hear from, and a child may soon go on by itself.
#[derive(Default)]
pub(crate) struct Workers(FxHashMap<Pid, Vec<Pid>>);

impl Workers {
    pub fn of(&self, parent: Pid) -> &[Pid] {
        self.0.get(&parent).map_or(&[], Vec::as_slice)
    }
}

impl<T> Ops<'_, T> {
    /// Records why the process is about to park. Its next operation takes that back.
    pub fn block(self, process: &Process<T>, why: Blocked) -> Result<(), Error> {
        let pid = process.pid;
        let result = self.in_group(process, |group| {
            let member = group.enter(self, pid)?;
            let (awaits, waits_for) = match why {
                Blocked::Idle => (SmallVec::new(), None),
                Blocked::Receive => (member.asked.clone(), None),
                Blocked::Call(callee) => (smallvec::smallvec![callee], None),
                Blocked::Stable(seg) => (SmallVec::new(), Some(seg)),
            };
            self.afford(|| group.is_large() && group.may_close_cycle(pid, &awaits, waits_for))?;
            if waits_for.is_some_and(|seg| !group.segs.contains_key(&seg)) {
                process.set_news(true);
            } else {
                group.block_on(self, pid, awaits, waits_for);
                if let Some(member) = group.members.get_mut(&pid) {
                    member.listens = why == Blocked::Receive;
                }
            }
            Ok(())
        });
        if result == Err(Error::Stable) && matches!(why, Blocked::Stable(_)) {
            process.set_news(true);
        }
        result.or_else(|error| if error == Error::Stable { Ok(()) } else { Err(error) })
    }
}

impl<T> Group<T> {
    pub(crate) fn block_on(
        &mut self,
        ops: Ops<'_, T>,
        pid: Pid,
        mut awaits: SmallVec<[Pid; 2]>,
        waits_for: Option<SegId>,
    ) {
        self.unblock(pid);
        awaits.retain(|other| self.members.get_mut(other).map(|member| member.awaited += 1).is_some());
        let in_the_way = self.may_close_cycle(pid, &awaits, waits_for);
        let Some(member) = self.members.get_mut(&pid) else { return };
        member.awaits = awaits;
        member.waits_for = waits_for;
        self.waiters += usize::from(waits_for.is_some());
        if in_the_way {
            self.break_cycle(ops, pid, &Workers::default());
        }
    }

    /// A parent may be waiting in a receive, in uninstrumented code or, as a behaviour that has put
    /// off a reply, between two callbacks.
    pub(crate) fn workers(&self) -> Workers {
        let may_wait = |parent: &Member<T>| parent.listens || !parent.is_blocked() && !parent.process.bell.is_parked();
        let mut workers = Workers::default();
        for (pid, member) in &self.members {
            if let Some(Origin::Spawn(parent)) =
                member.segs.front().and_then(|first| Some(self.segs.get(first)?.origin))
                && self.segs.contains_key(&parent)
                && self.members.get(&parent.pid).is_some_and(|parent| may_wait(parent))
            {
                workers.0.entry(parent.pid).or_default().push(*pid);
            }
        }
        workers
    }

    /// False if blocking like this cannot close a cycle with a wait for stability in it.
    pub(crate) fn may_close_cycle(&self, pid: Pid, awaits: &[Pid], waits_for: Option<SegId>) -> bool {
        let is_blocked = |pid| self.members.get(pid).is_some_and(|member| member.is_blocked());
        (waits_for.is_some() || self.waiters > 0 && awaits.iter().any(is_blocked))
            && self.members.get(&pid).is_some_and(|member| member.awaited > 0 || member.open > 0)
    }

    #[inline]
    pub(crate) fn unblock(&mut self, pid: Pid) {
        if self.members.get(&pid).is_some_and(|member| member.is_blocked()) {
            self.end_wait(pid);
        }
    }

    fn end_wait(&mut self, pid: Pid) {
        let Some(member) = self.members.get_mut(&pid) else { return };
        member.listens = false;
        self.waiters -= usize::from(member.waits_for.take().is_some());
        for other in std::mem::take(&mut member.awaits) {
            if let Some(other) = self.members.get_mut(&other) {
                other.awaited = other.awaited.saturating_sub(1);
            }
        }
    }

    /// If `pid` is on a cycle with a wait for stability in it, re-runs the youngest checkpoint that
    /// is waited for. A cycle without one is the program's own.
    pub(crate) fn break_cycle(&mut self, ops: Ops<'_, T>, pid: Pid, workers: &Workers) {
        if self.waiters > 0
            && let Some(victim) = self.cycle_victim(pid, workers)
        {
            ops.count(Counter::Deadlocks, 1);
            self.fail(ops, victim, Cause::Deadlock);
        }
    }

    fn cycle_victim(&self, start: Pid, workers: &Workers) -> Option<CheckId> {
        // Each process is reached with the youngest checkpoint on the way there, as (age, id).
        let mut seen: FxHashMap<Pid, bool> = FxHashMap::default();
        let mut stack: Vec<(Pid, Option<(CheckId, CheckId)>)> = vec![(start, None)];
        while let Some((pid, youngest)) = stack.pop() {
            if pid == start
                && let Some((_, victim)) = youngest
            {
                return Some(victim);
            }
            let Some(member) = self.members.get(&pid) else { continue };
            if seen.get(&pid).is_some_and(|by_wait| *by_wait || youngest.is_none()) {
                continue;
            }
            seen.insert(pid, youngest.is_some());
            stack.extend(member.awaits.iter().chain(workers.of(pid)).map(|other| (*other, youngest)));
            for check in member.waits_for.map(|seg| self.open_upstream(seg)).unwrap_or_default() {
                stack.push((check.start.pid, youngest.max(Some((check.checkpoint.age(), check.checkpoint.id)))));
            }
        }
        None
    }
}
