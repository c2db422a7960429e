//! Counting how often a transaction is taken back in a crowd, and sending it to wait in a line.

use crate::base::{Pid, SegId};
use crate::state::{Check, Group, Role};
use rustc_hash::FxHashSet;

/// So many checkpoints in one group are a crowd.
pub(crate) const CROWD: usize = 12;
/// How often a transaction may be taken back in a crowd before it has to wait in line.
const SETBACKS: u64 = 3;

impl<T> Check<T> {
    fn has_lost_often(&self) -> bool {
        self.setbacks.count + self.checkpoint.options.attempt > SETBACKS
    }

    /// Each attempt is allowed twice as many, since a program may have the same setbacks on every run.
    pub fn should_start_over(&self) -> bool {
        self.checkpoint.is_open() && self.setbacks.count >= SETBACKS << self.checkpoint.reruns()
    }
}

impl<T> Group<T> {
    /// These processes are about to be resumed, because a checkpoint of `culprit` has undone `dead`.
    pub fn note_setbacks(&mut self, culprit: Pid, resumed: impl Iterator<Item = Pid>, dead: &FxHashSet<SegId>) {
        if self.checks.len() < CROWD {
            return;
        }
        let mut key = None;
        for pid in resumed {
            let Some(check) = self.first_transaction(pid) else { continue };
            let (id, age, owner) = (check.checkpoint.id, check.checkpoint.age(), check.checkpoint.owner.clone());
            if dead.contains(&check.start) && check.has_lost_often() {
                *owner.line.lock() = Some((*key.get_or_insert_with(|| self.first_server().unwrap_or(pid)), age));
            } else if let Some(Check { setbacks, .. }) = self.checks.get_mut(&id) {
                setbacks.count += u64::from(setbacks.last_culprit.replace(culprit) != Some(culprit));
            }
        }
    }

    /// The transaction that the history of the process begins with, if that can be re-run.
    pub fn first_transaction(&self, pid: Pid) -> Option<&Check<T>> {
        let start = *self.members.get(&pid)?.segs.front()?;
        self.check_at(start).filter(|check| check.checkpoint.options.transaction && self.is_resumable(start))
    }

    /// Servers outlast their clients, so the losers of one crowd mostly agree on this one.
    pub fn first_server(&self) -> Option<Pid> {
        let members = self.members.iter().filter(|(pid, _)| !pid.is_proxy());
        members.min_by_key(|(pid, member)| (member.process.role() != Role::Server, **pid)).map(|(pid, _)| *pid)
    }
}
