//! Blocking, and the breaking of wait cycles.

use super::engine::Ops;
use crate::base::{Cause, CheckId, Counter, Error, Pid, SegId};
use crate::group::Context;
use crate::state::{Group, Process, Workers};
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

impl<T> Ops<'_, T> {
    /// Records why the process is about to park. Its next operation takes that back.
    pub fn block(&self, process: &Process<T>, why: Blocked) -> Result<(), Error> {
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
    pub(super) fn block_on(
        &mut self,
        cx: &Context<'_, T>,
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
            self.break_cycle(cx, pid, &Workers::default());
        }
    }

    /// If `pid` is on a cycle with a wait for stability in it, re-runs the youngest checkpoint that
    /// is waited for. A cycle without one is the program's own.
    pub(super) fn break_cycle(&mut self, cx: &Context<'_, T>, pid: Pid, workers: &Workers) {
        if self.waiters > 0
            && let Some(victim) = self.cycle_victim(pid, workers)
        {
            cx.count(Counter::Deadlocks, 1);
            self.fail(cx, victim, Cause::Deadlock);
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
