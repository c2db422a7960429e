//! A long transaction would never end if the short ones that it has had re-run came straight back to meet it again.
//! So one that keeps being re-run stands back until the oldest open transaction of its group has closed.

use crate::group::Group;
use crate::{Checkpoint, Pid, Process, SegId};
use rustc_hash::FxHashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// So many re-runs begin at once.
const FREE_RERUNS: u64 = 2;
/// The older one may be waiting for it unseen, so the wait has a limit. This doubles with each re-run.
const FIRST_WAIT: Duration = Duration::from_millis(10);
const DOUBLINGS: u64 = 10;

pub(crate) struct StandingBack<T> {
    older: Arc<Checkpoint<T>>,
    since: Instant,
    limit: Duration,
}

impl<T> Process<T> {
    /// The milliseconds after which to ask again, or 0 if it may run its transaction again.
    pub(super) fn stands_back(&self, is_needed: bool) -> usize {
        let mut wait = self.standing_back.lock();
        wait.take_if(|wait| is_needed || !wait.older.is_open() || wait.since.elapsed() > wait.limit);
        wait.as_ref().map_or(0, |wait| 1 + (wait.since.elapsed().as_millis() / 8).min(32) as usize)
    }
}

impl<T> Group<T> {
    /// These processes are about to be resumed, because `dead` is undone.
    pub(crate) fn have_stand_back(&self, resumed: impl Iterator<Item = Pid>, dead: &FxHashSet<SegId>) {
        let mut oldest = None;
        for check in resumed.filter_map(|pid| self.first_transaction(pid)).filter(|check| dead.contains(&check.start)) {
            let Some(doublings) = check.checkpoint.reruns().checked_sub(FREE_RERUNS) else { continue };
            let older = oldest.get_or_insert_with(|| self.oldest_survivor(dead));
            let older = older.filter(|older| older.age() < check.checkpoint.age());
            let limit = FIRST_WAIT * (1 << doublings.min(DOUBLINGS));
            *check.checkpoint.owner.standing_back.lock() =
                older.map(|older| StandingBack { older: older.clone(), since: Instant::now(), limit });
        }
    }

    fn oldest_survivor(&self, dead: &FxHashSet<SegId>) -> Option<&Arc<Checkpoint<T>>> {
        let survivors = self.checks.values().filter(|check| !dead.contains(&check.start));
        let open =
            survivors.map(|check| &check.checkpoint).filter(|other| other.is_open() && other.options.transaction);
        open.min_by_key(|other| other.age())
    }
}
