//! A transaction's first call queues while its server is speculative or has readers. Nobody depends
//! on it yet, so the wait is cheap, and it keeps contended transactions from all depending on each other.
//!
//! The server's present checkpoint may be waiting for the very process that queues, so the wait has
//! to end. It must not end merely because the queue is long: all would then go in at once.

use super::engine::Ops;
use crate::base::{Error, Pid, PostId};
use crate::group::Context;
use crate::state::{Group, Process};

/// So many checkpoints in one group would get in each other's way.
const CROWD: usize = 32;
/// How many looks in a row may find that nobody in a crowd has had a turn. Each takes twice as long
/// as the last, and there is one more each time the crowd quadruples.
const STALLS: u64 = 4;

impl<T> Ops<'_, T> {
    /// Looks at a queued post after a while, and ends its wait if the queue is not moving or the
    /// caller `must` go ahead. False if it stays, and is to be looked at again.
    pub fn admit(&self, process: &Process<T>, to: Pid, id: PostId, must: bool) -> Result<bool, Error> {
        self.in_group(process, |group| {
            let crowd = group.checks.len();
            let Some(receiver) = group.members.get_mut(&to) else { return Ok(true) };
            let Some(index) = receiver.place_in_queue(id) else { return Ok(true) };
            let waiter = &mut receiver.queued[index];
            let has_moved = std::mem::replace(&mut waiter.turns, receiver.turns) != receiver.turns;
            waiter.stalls = if has_moved { 0 } else { waiter.stalls + 1 };
            let for_crowd = (crowd / CROWD).checked_ilog(4).map_or(0, |more| STALLS + u64::from(more));
            let patience = for_crowd + waiter.reruns.min(2 * STALLS);
            let goes = must || waiter.stalls > patience;
            if goes {
                group.dequeue(self, (to, id));
            }
            Ok(goes)
        })
    }
}

impl<T> Group<T> {
    /// Lets in the callers that have a post waiting for them, since its sender may be the one they queue behind.
    pub(super) fn admit_the_needed(&mut self, cx: &Context<'_, T>) {
        let needed = self.members.values().filter(|member| member.inbox.len() > member.queued.len());
        for call in needed.filter_map(|member| member.queues_at).collect::<Vec<_>>() {
            self.dequeue(cx, call);
        }
    }
}
