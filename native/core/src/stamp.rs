//! Which step a bare call was sent in.
//!
//! Uninstrumented code sends without asking the engine, but the host sees it do so, and the call is
//! stamped then and there. However much later its server gets to it, and whatever has become of its
//! caller, the stamp says whether that step is stable, speculative or undone.
//!
//! The host cannot wait for a group's lock at that moment, so nothing here takes one.

use crate::sync::{AtomicBool, AtomicU64, Table};
use crate::{Engine, Ops, Pid, Process, Role};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::{Arc, Weak};

/// For how many of the janitor's rounds a process is still watched after it has turned stable.
/// Beginning to watch is dear, and a process that was speculative is likely to be so again.
const LINGER: u64 = 2;

/// A moment in the history of a process.
pub(crate) struct Stamp<T> {
    pub pid: Pid,
    pub process: Weak<Process<T>>,
    /// It falls in the last segment whose serial is no greater.
    pub serial: u64,
    undone: AtomicBool,
}

impl<T> Stamp<T> {
    pub fn is_undone(&self) -> bool {
        self.undone.load(Acquire)
    }

    /// True only if it is stable.
    fn is_settled(&self) -> bool {
        // In this order: a rollback marks the stamp before it takes the segments away.
        self.process.upgrade().is_none_or(|process| !process.speculative.load(Acquire)) && !self.is_undone()
    }
}

/// The stamps of one process that a rollback may have to mark.
pub(crate) struct Issued<T> {
    /// By serial.
    stamps: Vec<Weak<Stamp<T>>>,
    /// It has been rolled back, and still runs the code that was undone.
    behind: bool,
}

impl<T> Default for Issued<T> {
    fn default() -> Self {
        Issued { stamps: Vec::new(), behind: false }
    }
}

/// A call as its caller and server know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallId {
    pub caller: Pid,
    /// Tells the call from the caller's others.
    pub token: u64,
}

pub(crate) struct Stamps<T> {
    /// The calls that their servers have yet to get to.
    calls: Table<CallId, (Pid, Arc<Stamp<T>>)>,
    /// The processes that speculative steps have spawned, and theirs in turn.
    children: Table<Pid, Arc<Stamp<T>>>,
    /// The size of `calls`, which every call to an idle server looks at.
    pending: AtomicU64,
    rounds: AtomicU64,
}

impl<T> Default for Stamps<T> {
    fn default() -> Self {
        let (calls, children) = Default::default();
        Stamps { calls, children, pending: AtomicU64::new(0), rounds: AtomicU64::new(0) }
    }
}

impl<T> Process<T> {
    fn stamp(self: &Arc<Self>) -> Option<Arc<Stamp<T>>> {
        let mut issued = self.issued.lock();
        if self.untracked.load(Acquire) || !issued.behind && !self.speculative.load(Acquire) {
            return None;
        }
        let (serial, undone) = (self.last_serial(), AtomicBool::new(issued.behind));
        let stamp = Arc::new(Stamp { pid: self.pid, process: Arc::downgrade(self), serial, undone });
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
        }
    }

    pub(crate) fn catch_up(&self) {
        self.issued.lock().behind = false;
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
        let stamp = self.stamps.children.get(&pid)?.clone();
        let has_moved_on = || stamp.process.upgrade().is_some_and(|parent| !parent.is_behind());
        if stamp.is_settled() || stamp.is_undone() && has_moved_on() {
            self.stamps.children.remove(&pid);
            return None;
        }
        Some(stamp)
    }

    /// The caller is about to send the call, bare.
    pub fn saw_call(&self, call: CallId, server: Pid) {
        if self.find(server).is_some_and(|server| server.role() == Role::Server)
            && let Some(stamp) = self.stamp(call.caller)
        {
            self.stamps.pending.fetch_add(1, SeqCst);
            if self.stamps.calls.insert(call, (server, stamp)).is_some() {
                self.stamps.pending.fetch_sub(1, SeqCst);
            }
        }
    }

    /// The child has not run yet.
    pub fn saw_spawn(&self, parent: Pid, child: Pid) {
        if let Some(stamp) = self.stamp(parent) {
            self.stamps.children.insert(child, stamp);
        }
    }

    pub fn saw_exit(&self, pid: Pid) {
        self.stamps.children.remove(&pid);
    }

    /// False only if [`Engine::author`] would find none.
    pub fn has_stamps(&self) -> bool {
        self.stamps.pending.load(SeqCst) > 0 || self.is_active()
    }

    /// The process whose step a bare call was sent in, unless that was stable: the caller, or an
    /// ancestor. A caller that the host cannot watch is taken not to have moved since.
    pub fn author(&self, call: CallId) -> Option<Pid> {
        if self.stamps.pending.load(SeqCst) > 0
            && let Some(entry) = self.stamps.calls.get(&call)
        {
            return Some(entry.1.pid);
        }
        self.stamp_late(call.caller).map(|stamp| stamp.pid)
    }

    fn stamp_late(&self, caller: Pid) -> Option<Arc<Stamp<T>>> {
        self.processes.get(&caller).filter(|process| process.unwatchable.load(Acquire))?.stamp()
    }

    pub(crate) fn stamp_of(&self, call: CallId) -> Option<Arc<Stamp<T>>> {
        self.stamps.calls.get(&call).map(|entry| entry.1.clone()).or_else(|| self.stamp_late(call.caller))
    }

    /// The server has got to the call.
    pub fn forget_call(&self, call: CallId) {
        if self.stamps.calls.remove(&call).is_some() {
            self.stamps.pending.fetch_sub(1, SeqCst);
        }
    }
}

impl<T> Ops<'_, T> {
    /// Drops the stamps that nobody will ask for, or that say nothing any more.
    pub(crate) fn patrol_stamps(self) {
        let stamps = &self.engine.stamps;
        stamps.rounds.fetch_add(1, Relaxed);
        let is_spent = |pid: Pid, stamp: &Stamp<T>| stamp.is_settled() || !self.host.alive(pid);
        let calls = stamps.calls.iter().filter(|entry| is_spent(entry.value().0, &entry.value().1));
        for call in calls.map(|entry| *entry.key()).collect::<Vec<_>>() {
            self.engine.forget_call(call);
        }
        stamps.children.retain(|pid, stamp| !is_spent(*pid, stamp));
    }
}
