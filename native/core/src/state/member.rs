//! A process for as long as it has speculative history or mail.

use super::process::Process;
use crate::base::{Counter, Counters, Host, Pid, Post, PostId, Rewind, SegId};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::Instant;

/// How many unanswered requests of one process are remembered for finding wait cycles.
pub(crate) const ASKED: usize = 8;

/// A post in the queue of its receiver.
pub(crate) struct Waiter {
    pub id: PostId,
    /// The server's turns at the last look.
    pub turns: u64,
    pub stalls: u64,
    /// A transaction that has been run again has seen what going ahead leads to.
    pub reruns: u64,
}

/// What a member is kept from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holdup {
    /// It has not looked at this post.
    Unread(PostId),
    Stability(SegId),
}

/// A holdup that the patrol keeps finding, with no step of the member's in between.
pub(crate) struct Standstill {
    pub holdup: Holdup,
    pub last_step: Option<u64>,
    pub since: Instant,
    pub is_logged: bool,
}

pub(crate) struct Member<T> {
    pub process: Arc<Process<T>>,
    /// Oldest first. Settling takes from the front and a rollback from the back.
    pub segs: VecDeque<SegId>,
    pub open: usize,
    pub inbox: FxHashMap<PostId, Post<T>>,
    /// Posts for the next sync to reveal. Some may have left the inbox since.
    pub unseen: SmallVec<[PostId; 2]>,
    /// Posts in the inbox that are not revealed until the process is stable, or they are admitted.
    pub queued: VecDeque<Waiter>,
    /// How many of those have been revealed because it was stable.
    pub turns: u64,
    /// Its own last post, if that was queued.
    pub queues_at: Option<(Pid, PostId)>,
    /// A post in the process's view has left the inbox.
    pub view_is_stale: bool,
    pub rewind: Option<Box<Rewind>>,
    /// It has ended, in this segment and for this reason.
    pub ended: Option<(SegId, T)>,
    /// The aborts of its tracked calls that have been undone, whose remains it has to clear away.
    pub aborted: Vec<T>,
    /// Serializable steps that have seen its state in a step that was undone. Whatever it takes
    /// from here on comes after them.
    pub readers: Vec<SegId>,
    /// The processes that owe it an answer, as far as one can tell.
    pub asked: SmallVec<[Pid; 2]>,
    /// The members that it is blocked on.
    pub awaits: SmallVec<[Pid; 2]>,
    /// How many members are blocked on it.
    pub awaited: usize,
    /// It is blocked until this segment is stable.
    pub waits_for: Option<SegId>,
    /// It is blocked in a receive, on whoever may send.
    pub listens: bool,
    /// The last post that has answered a call of its.
    pub last_reply: Option<PostId>,
    pub standstill: Option<Box<Standstill>>,
}

impl<T> Member<T> {
    pub fn new(process: Arc<Process<T>>) -> Self {
        Member {
            process,
            segs: VecDeque::new(),
            open: 0,
            inbox: FxHashMap::default(),
            unseen: SmallVec::new(),
            queued: VecDeque::new(),
            turns: 0,
            queues_at: None,
            // It may still have posts in view from an earlier membership.
            view_is_stale: true,
            rewind: None,
            ended: None,
            aborted: Vec::new(),
            readers: Vec::new(),
            asked: SmallVec::new(),
            awaits: SmallVec::new(),
            awaited: 0,
            waits_for: None,
            listens: false,
            last_reply: None,
            standstill: None,
        }
    }

    pub fn top(&self) -> Option<SegId> {
        self.segs.back().copied()
    }

    pub fn before(&self, id: SegId) -> Option<SegId> {
        let index = self.segs.binary_search(&id).ok()?;
        self.segs.get(index.checked_sub(1)?).copied()
    }

    pub fn pop_if_in(&mut self, dead: &FxHashSet<SegId>) -> Option<SegId> {
        let last = self.top().filter(|top| dead.contains(top)).and_then(|_| self.segs.pop_back());
        self.process.speculative.store(!self.segs.is_empty(), Release);
        last
    }

    pub fn push_segment(&mut self, id: SegId) {
        self.segs.push_back(id);
        self.process.speculative.store(true, Release);
    }

    pub fn pop_oldest(&mut self) {
        self.segs.pop_front();
        self.process.speculative.store(!self.segs.is_empty(), Release);
    }

    pub fn is_blocked(&self) -> bool {
        self.waits_for.is_some() || !self.awaits.is_empty() || self.listens
    }

    pub fn ask(&mut self, other: Pid) {
        if !self.asked.contains(&other) {
            self.asked.truncate(ASKED - 1);
            self.asked.insert(0, other);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.segs.is_empty()
            && self.inbox.is_empty()
            && self.rewind.is_none()
            && self.aborted.is_empty()
            && self.readers.is_empty()
    }

    pub fn put(&mut self, counters: &Counters, id: PostId, post: Post<T>) {
        self.inbox.insert(id, post);
        counters.add(Counter::Held, 1);
    }

    /// Takes a post out on behalf of its sender.
    pub fn withdraw(&mut self, counters: &Counters, id: PostId) -> Option<Post<T>> {
        let post = self.inbox.remove(&id)?;
        counters.add(Counter::Held, -1);
        if post.seen {
            self.view_is_stale = true;
        } else if let Some(index) = self.place_in_queue(id) {
            self.queued.remove(index);
        }
        // An outsider never syncs, so nothing else would shorten this list.
        if self.unseen.len() > 2 * self.inbox.len() + 8 {
            self.unseen.retain(|id| self.inbox.contains_key(id));
        }
        Some(post)
    }

    pub fn reveal(&mut self, host: &dyn Host<T>, id: PostId) {
        self.unseen.push(id);
        self.process.wake(host, Some(id));
    }

    /// Whether a post now would depend on, or compete with, another checkpoint's.
    pub fn is_engaged(&self) -> bool {
        !self.segs.is_empty() || !self.readers.is_empty() || self.inbox.len() > self.queued.len()
    }

    pub fn admit_next(&mut self, host: &dyn Host<T>) {
        if !self.is_engaged()
            && let Some(waiter) = self.queued.pop_front()
        {
            self.turns += 1;
            self.reveal(host, waiter.id);
        }
    }

    pub fn place_in_queue(&self, id: PostId) -> Option<usize> {
        self.queued.binary_search_by_key(&id, |waiter| waiter.id).ok()
    }

    /// Drops what a dead process will never collect.
    pub fn abandon(&mut self, counters: &Counters) {
        counters.add(Counter::Held, -(self.inbox.len() as i64));
        self.inbox.clear();
        self.unseen.clear();
        self.queued.clear();
        self.rewind = None;
        self.aborted.clear();
        self.readers.clear();
    }
}
