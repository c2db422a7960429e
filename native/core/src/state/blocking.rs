//! Who is blocked on whom.

use super::group::Group;
use super::member::Member;
use super::segment::Origin;
use crate::base::{Pid, SegId};
use rustc_hash::FxHashMap;

/// The speculative spawns of each process that may be waiting for them. Only a patrol works this
/// out: a parent does not say whom it expects to hear from, and a child may soon go on by itself.
#[derive(Default)]
pub(crate) struct Workers(FxHashMap<Pid, Vec<Pid>>);

impl Workers {
    pub fn of(&self, parent: Pid) -> &[Pid] {
        self.0.get(&parent).map_or(&[], Vec::as_slice)
    }
}

impl<T> Group<T> {
    /// A parent may be waiting in a receive, in uninstrumented code or, as a behaviour that has put
    /// off a reply, between two callbacks.
    pub fn workers(&self) -> Workers {
        let may_wait =
            |parent: &Member<T>| parent.listens || !parent.is_blocked() && !parent.process.wake_flag.is_parked();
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
    pub fn may_close_cycle(&self, pid: Pid, awaits: &[Pid], waits_for: Option<SegId>) -> bool {
        let is_blocked = |pid| self.members.get(pid).is_some_and(|member| member.is_blocked());
        (waits_for.is_some() || self.waiters > 0 && awaits.iter().any(is_blocked))
            && self.members.get(&pid).is_some_and(|member| member.awaited > 0 || member.open > 0)
    }

    #[inline]
    pub fn unblock(&mut self, pid: Pid) {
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
}
