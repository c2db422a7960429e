//! A long transaction would never end if the short ones that it has had re-run came straight back to meet it again.
//! So one that keeps being re-run stands back until the oldest open transaction of its group has closed.

use crate::base::{Pid, SegId};
use crate::state::{Checkpoint, Group, StandingBack};
use rustc_hash::FxHashSet;
use std::time::{Duration, Instant};

/// So many re-runs begin at once.
const FREE_RERUNS: u64 = 2;
/// The older one may be waiting for it unseen, so the wait has a limit. This doubles with each re-run.
const FIRST_WAIT: Duration = Duration::from_millis(10);
const DOUBLINGS: u64 = 10;

impl<T> Group<T> {
    /// These processes are about to be resumed, because `dead` is undone.
    pub fn have_stand_back(&self, resumed: impl Iterator<Item = Pid>, dead: &FxHashSet<SegId>) {
        let mut oldest = None;
        for check in resumed.filter_map(|pid| self.first_transaction(pid)).filter(|check| dead.contains(&check.start)) {
            let Some(doublings) = check.checkpoint.reruns().checked_sub(FREE_RERUNS) else { continue };
            let older = oldest.get_or_insert_with(|| self.oldest_survivor(dead));
            let older = older.filter(|older| older.age() < check.checkpoint.age());
            let limit = FIRST_WAIT * (1 << doublings.min(DOUBLINGS));
            *check.checkpoint.owner.standing_back.lock() =
                older.map(|older| StandingBack { older: older.id, since: Instant::now(), limit });
        }
    }

    fn oldest_survivor(&self, dead: &FxHashSet<SegId>) -> Option<&Checkpoint<T>> {
        let survivors = self.checks.values().filter(|check| !dead.contains(&check.start));
        let open =
            survivors.map(|check| &*check.checkpoint).filter(|other| other.is_open() && other.options.transaction);
        open.min_by_key(|other| other.age())
    }
}
