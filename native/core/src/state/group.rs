//! A group: connected segments, with their processes and checkpoints, behind one lock.

use super::change::Change;
use super::checkpoint::Check;
use super::member::Member;
use super::pool::Pool;
use super::remote::RemoteTies;
use super::segment::{Segment, TrackedCall};
use crate::base::{CallId, CheckId, Host, Mutex, Pid, SegId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::sync::Arc;

/// Walking and freeing this many segments, or a few times as many events, takes well under 1 ms.
pub(crate) const LARGE: usize = 512;

pub(crate) type Shared<T> = Arc<Mutex<Group<T>>>;

/// Follows what happens in the groups that it has been added to, as a recording does.
pub(crate) trait Observer<T>: Send + Sync {
    /// Called under the lock of the group. False if it has nothing left to follow.
    fn observe(self: Arc<Self>, host: &dyn Host<T>, group: &Group<T>, change: Change<'_, T>) -> bool;
}

pub(crate) struct Group<T> {
    pub segs: FxHashMap<SegId, Box<Segment<T>>>,
    pub members: FxHashMap<Pid, Box<Member<T>>>,
    pub checks: FxHashMap<CheckId, Check<T>>,
    pub tracked: FxHashMap<CallId, TrackedCall<T>>,
    /// False if no serializable checkpoint has been in it.
    pub serializes: bool,
    /// Counts events, and orders them consistently with causality.
    pub clock: u64,
    /// No checkpoint can be over its `max_events` before the clock gets here.
    pub next_audit: u64,
    pub events: usize,
    /// Members that wait for a segment to turn stable.
    pub waiters: usize,
    /// Its ties to other nodes, while it has any.
    pub remote: Option<Box<dyn RemoteTies>>,
    pub observers: Vec<Arc<dyn Observer<T>>>,
    pub pool: Pool<T>,
    /// Members that the running operation may have left with nothing to keep them here.
    pub touched: SmallVec<[Pid; 4]>,
}

impl<T> Default for Group<T> {
    fn default() -> Self {
        Group {
            segs: FxHashMap::default(),
            members: FxHashMap::default(),
            checks: FxHashMap::default(),
            tracked: FxHashMap::default(),
            serializes: false,
            clock: 0,
            next_audit: u64::MAX,
            events: 0,
            waiters: 0,
            remote: None,
            observers: Vec::new(),
            pool: Pool::default(),
            touched: SmallVec::new(),
        }
    }
}

impl<T> Group<T> {
    pub fn size(&self) -> usize {
        self.segs.len() + self.members.len()
    }

    pub fn is_large(&self) -> bool {
        self.segs.len() + self.events / 4 > LARGE
    }

    /// Whether the next insertion rehashes a large table.
    pub fn is_due_to_grow(&self) -> bool {
        let full = |len: usize, capacity: usize| len > 8 * LARGE && len == capacity;
        full(self.segs.len(), self.segs.capacity())
            || full(self.members.len(), self.members.capacity())
            || full(self.checks.len(), self.checks.capacity())
    }

    pub fn absorb(&mut self, other: &mut Group<T>) {
        let clock = self.clock.max(other.clock);
        let headroom = |group: &Group<T>| group.next_audit.saturating_sub(group.clock);
        self.next_audit = clock.saturating_add(headroom(self).min(headroom(other)));
        self.clock = clock;
        self.events += std::mem::take(&mut other.events);
        self.waiters += std::mem::take(&mut other.waiters);
        self.segs.extend(other.segs.drain());
        self.members.extend(other.members.drain());
        self.checks.extend(other.checks.drain());
        self.tracked.extend(other.tracked.drain());
        self.serializes |= other.serializes;
        match (&mut self.remote, other.remote.take()) {
            (Some(ours), Some(theirs)) => ours.absorb(theirs),
            (ours @ None, theirs) => *ours = theirs,
            (_, None) => {}
        }
        for observer in &other.observers {
            self.add_observer(observer.clone());
        }
        other.reset();
    }

    /// An empty group may be kept for reuse, but not with large tables.
    pub fn reset(&mut self) {
        if self.segs.capacity().max(self.members.capacity()) > 16 {
            *self = Group::default();
        }
        self.observers.clear();
        self.tracked.shrink_to_fit();
        self.serializes = false;
        self.next_audit = u64::MAX;
    }

    pub fn touch(&mut self, pid: Pid) {
        if !self.touched.iter().rev().take(3).any(|known| *known == pid) {
            self.touched.push(pid);
        }
    }

    pub fn top(&self, pid: Pid) -> Option<SegId> {
        self.members.get(&pid)?.top()
    }

    pub fn add_observer(&mut self, observer: Arc<dyn Observer<T>>) {
        if !self.observers.iter().any(|known| Arc::ptr_eq(known, &observer)) {
            self.observers.push(observer);
        }
    }

    /// The change is not even made up unless somebody observes it.
    #[inline(always)]
    pub fn report<'c>(&mut self, host: &dyn Host<T>, change: impl FnOnce() -> Change<'c, T>)
    where
        T: 'c,
    {
        if !self.observers.is_empty() {
            self.tell_observers(host, change());
        }
    }

    #[cold]
    fn tell_observers(&mut self, host: &dyn Host<T>, change: Change<'_, T>) {
        let mut observers = std::mem::take(&mut self.observers);
        observers.retain(|observer| observer.clone().observe(host, self, change));
        self.observers = observers;
    }

    pub fn is_sealed(&self, id: SegId) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.is_sealed(id))
    }

    pub fn note_remote_change(&mut self) {
        if let Some(remote) = &mut self.remote {
            remote.note_change();
        }
    }
}
