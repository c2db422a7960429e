//! Which step a bare call was sent in.
//!
//! Uninstrumented code sends without asking the engine, but the host sees it do so, and the call is
//! stamped then and there. However much later its server gets to it, and whatever has become of its
//! caller, the stamp says whether that step is stable, speculative or undone.
//!
//! The host cannot wait for a group's lock at that moment, so nothing here takes one.

use crate::sync::{AtomicBool, AtomicU64, Table};
use crate::{Callee, Engine, Ops, Pid, Process};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Weak};

/// For how many of the janitor's rounds a process is still watched after it has turned stable.
/// Beginning to watch is dear, and a process that was speculative is likely to be so again.
const LINGER: u64 = 2;
/// For how many rounds the child of a killed process is taken to be working for it. Nothing tells
/// a helper that has yet to make its call from a child that was meant to live on.
const ORPHANED: u64 = 20;

/// A moment in the history of a process.
pub(crate) struct Stamp<T> {
    pub pid: Pid,
    pub process: Weak<Process<T>>,
    /// It falls in the last segment whose serial is no greater.
    pub serial: u64,
    undone: AtomicBool,
    /// It is undone, and its process has left the undone code.
    left: AtomicBool,
}

impl<T> Stamp<T> {
    pub fn is_undone(&self) -> bool {
        self.undone.load(Acquire)
    }

    /// True only if it is stable.
    pub fn is_settled(&self) -> bool {
        // In this order: a rollback marks the stamp before it takes the segments away.
        self.process.upgrade().is_none_or(|process| !process.speculative.load(Acquire)) && !self.is_undone()
    }
}

/// The stamps of one process that a rollback may have to mark.
pub(crate) struct Issued<T> {
    /// By serial.
    stamps: Vec<Weak<Stamp<T>>>,
    /// Those that have been undone since it fell behind.
    undone: Vec<Weak<Stamp<T>>>,
    /// It has been rolled back, and still runs the code that was undone.
    behind: bool,
}

impl<T> Default for Issued<T> {
    fn default() -> Self {
        Issued { stamps: Vec::new(), undone: Vec::new(), behind: false }
    }
}

/// A call as its caller and server know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallId {
    pub caller: Pid,
    /// Tells the call from the caller's others.
    pub token: u64,
}

struct Child<T> {
    stamp: Arc<Stamp<T>>,
    /// For how many of the janitor's rounds the stamp has been undone and its process dead.
    orphaned: u64,
}

pub(crate) struct Stamps<T> {
    /// The processes that speculative steps have spawned, and theirs in turn.
    children: Table<Pid, Child<T>>,
    rounds: AtomicU64,
}

impl<T> Default for Stamps<T> {
    fn default() -> Self {
        Stamps { children: Table::default(), rounds: AtomicU64::new(0) }
    }
}

impl<T> Process<T> {
    fn stamp(self: &Arc<Self>) -> Option<Arc<Stamp<T>>> {
        let mut issued = self.issued.lock();
        if self.untracked.load(Acquire) || !issued.behind && !self.speculative.load(Acquire) {
            return None;
        }
        let (serial, undone) = (self.last_serial(), AtomicBool::new(issued.behind));
        let (process, left) = (Arc::downgrade(self), AtomicBool::new(false));
        let stamp = Arc::new(Stamp { pid: self.pid, process, serial, undone, left });
        if issued.behind {
            issued.undone.push(Arc::downgrade(&stamp));
            return Some(stamp);
        }
        if issued.stamps.len() == issued.stamps.capacity() {
            issued.stamps.retain(|stamp| stamp.strong_count() > 0);
        }
        issued.stamps.push(Arc::downgrade(&stamp));
        Some(stamp)
    }

    /// Its segments from this serial on are about to be undone.
    pub(crate) fn fall_behind(&self, serial: u64) {
        let mut issued = self.issued.lock();
        issued.behind = true;
        while let Some(last) = issued.stamps.pop_if(|last| last.upgrade().is_none_or(|last| last.serial >= serial)) {
            last.upgrade().inspect(|stamp| stamp.undone.store(true, Release));
            issued.undone.push(last);
        }
    }

    pub(crate) fn catch_up(&self) {
        let mut issued = self.issued.lock();
        issued.behind = false;
        for stamp in std::mem::take(&mut issued.undone).iter().filter_map(Weak::upgrade) {
            stamp.left.store(true, Release);
        }
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.issued.lock().behind
    }
}

impl<T> Engine<T> {
    /// Whether the host has to go on telling the engine of the calls and spawns of the process.
    pub fn needs_watching(&self, pid: Pid) -> bool {
        let is_needed = |process: &Process<T>| {
            let rounds = self.stamps.rounds.load(Relaxed);
            if process.speculative.load(Acquire) || process.is_behind() {
                process.last_watched.store(rounds, Relaxed);
                return true;
            }
            self.is_active() && rounds - process.last_watched.load(Relaxed).min(rounds) <= LINGER
        };
        self.processes.get(&pid).is_some_and(|process| is_needed(&process)) || self.inherited(pid).is_some()
    }

    fn stamp(&self, pid: Pid) -> Option<Arc<Stamp<T>>> {
        self.find(pid).and_then(|process| process.stamp()).or_else(|| self.inherited(pid))
    }

    /// The step that has spawned the process, for as long as the process may be working for it.
    fn inherited(&self, pid: Pid) -> Option<Arc<Stamp<T>>> {
        let stamp = self.stamps.children.get(&pid)?.stamp.clone();
        if stamp.is_settled() || stamp.left.load(Acquire) {
            self.stamps.children.remove(&pid);
            return None;
        }
        Some(stamp)
    }

    /// The caller is about to send the call, bare. The callee may yet become a server.
    pub fn saw_call(&self, call: CallId, callee: Callee) {
        if let Some(stamp) = self.stamp(call.caller) {
            self.calls.add(call, callee, stamp);
        }
    }

    /// The child has not run yet.
    pub fn saw_spawn(&self, parent: Pid, child: Pid) {
        if let Some(stamp) = self.stamp(parent) {
            self.stamps.children.insert(child, Child { stamp, orphaned: 0 });
        }
    }

    pub fn saw_exit(&self, pid: Pid) {
        self.stamps.children.remove(&pid);
    }

    /// False only if [`Engine::author`] would find none.
    pub fn has_stamps(&self) -> bool {
        !self.calls.is_empty() || self.is_active()
    }

    /// The process whose step a bare call was sent in, unless that was stable: the caller, or an
    /// ancestor.
    pub fn author(&self, call: CallId, server: Pid) -> Option<Pid> {
        self.stamp_of(call, server).map(|(stamp, _)| stamp.pid)
    }

    /// With the time of the call. A caller that the host cannot watch is taken not to have moved since.
    pub(crate) fn stamp_of(&self, call: CallId, server: Pid) -> Option<(Arc<Stamp<T>>, u64)> {
        if !self.calls.is_empty()
            && let Some(found) = self.calls.find(call, server)
        {
            return Some(found);
        }
        let caller = self.processes.get(&call.caller).filter(|process| process.unwatchable.load(Acquire))?;
        Some((caller.stamp()?, self.calls.now()))
    }
}

impl<T> Ops<'_, T> {
    /// Drops the stamps that say nothing any more. True while some are on their way to that.
    pub(crate) fn patrol_stamps(self) -> bool {
        let stamps = &self.engine.stamps;
        stamps.rounds.fetch_add(1, Relaxed);
        let mut is_expiring = self.patrol_calls();
        stamps.children.retain(|pid, child| {
            if child.stamp.is_undone() && !self.host.alive(child.stamp.pid) {
                child.orphaned += 1;
                is_expiring = true;
            }
            !child.stamp.is_settled() && self.host.alive(*pid) && child.orphaned <= ORPHANED
        });
        is_expiring
    }
}
