//! Which step a bare call was sent in.
//!
//! Uninstrumented code sends without asking the engine, but the host sees it do so, and the call is
//! stamped then and there. However much later its server gets to it, and whatever has become of its
//! caller, the stamp says whether that step is stable, speculative or undone.
//!
//! The host cannot wait for a group's lock at that moment, so nothing here takes one.

use super::engine::{Engine, Ops};
use crate::base::{CallId, Pid, Stamp};
use crate::state::{Callee, Child, Process};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

/// For how many of the janitor's rounds a process is still watched after it has turned stable.
/// Beginning to watch is dear, and a process that was speculative is likely to be so again.
const LINGER: u64 = 2;
/// For how many rounds the child of a killed process is taken to be working for it. Nothing tells
/// a helper that has yet to make its call from a child that was meant to live on.
const ORPHANED: u64 = 20;

impl<T> Engine<T> {
    /// Whether the host has to go on telling the engine of the calls and spawns of the process.
    pub fn needs_watching(&self, pid: Pid) -> bool {
        let is_needed = |process: &Process<T>| {
            let rounds = self.registry.stamps.rounds.load(Relaxed);
            if process.speculative.load(Acquire) || process.is_behind() {
                process.last_watched.store(rounds, Relaxed);
                return true;
            }
            self.is_active() && rounds - process.last_watched.load(Relaxed).min(rounds) <= LINGER
        };
        self.registry.processes.get(&pid).is_some_and(|process| is_needed(&process)) || self.inherited(pid).is_some()
    }

    fn stamp(&self, pid: Pid) -> Option<Arc<Stamp<Process<T>>>> {
        self.find(pid).and_then(|process| process.stamp()).or_else(|| self.inherited(pid))
    }

    /// The step that has spawned the process, for as long as the process may be working for it.
    fn inherited(&self, pid: Pid) -> Option<Arc<Stamp<Process<T>>>> {
        let stamp = self.registry.stamps.children.get(&pid)?.stamp.clone();
        if stamp.is_settled() || stamp.is_left() {
            self.registry.stamps.children.remove(&pid);
            return None;
        }
        Some(stamp)
    }

    /// The caller is about to send the call, bare. The callee may yet become a server.
    pub fn saw_call(&self, call: CallId, callee: Callee) {
        if let Some(stamp) = self.stamp(call.caller) {
            self.registry.calls.add(call, callee, stamp);
        }
    }

    /// The child has not run yet.
    pub fn saw_spawn(&self, parent: Pid, child: Pid) {
        if let Some(stamp) = self.stamp(parent) {
            self.registry.stamps.children.insert(child, Child { stamp, orphaned: 0 });
        }
    }

    pub fn saw_exit(&self, pid: Pid) {
        self.registry.stamps.children.remove(&pid);
    }

    /// False only if [`Engine::author`] would find none.
    pub fn has_stamps(&self) -> bool {
        !self.registry.calls.is_empty() || self.is_active()
    }

    /// The process whose step a bare call was sent in, unless that was stable: the caller, or an
    /// ancestor.
    pub fn author(&self, call: CallId, server: Pid) -> Option<Pid> {
        self.stamp_of(call, server).map(|(stamp, _)| stamp.pid)
    }

    /// With the time of the call. A caller that the host cannot watch is taken not to have moved since.
    pub(super) fn stamp_of(&self, call: CallId, server: Pid) -> Option<(Arc<Stamp<Process<T>>>, u64)> {
        if !self.registry.calls.is_empty()
            && let Some(found) = self.registry.calls.find(call, server)
        {
            return Some(found);
        }
        let caller = self.registry.processes.get(&call.caller).filter(|process| process.unwatchable.load(Acquire))?;
        Some((caller.stamp()?, self.registry.calls.now()))
    }

    /// The server has got to the call. Gives the messages that it has to take first, if they are
    /// still in its mailbox.
    pub fn forget_call(&self, call: CallId, server: Pid) -> Vec<T> {
        self.registry.calls.forget(call, server)
    }
}

impl<T> Ops<'_, T> {
    /// Drops the stamps that say nothing any more. True while some are on their way to that.
    pub(super) fn patrol_stamps(&self) -> bool {
        let stamps = &self.registry.stamps;
        stamps.rounds.fetch_add(1, Relaxed);
        let may_serve = |pid| self.registry.find(pid).is_some_and(|process| process.may_serve());
        let mut is_expiring = self.registry.calls.patrol(self.host, may_serve);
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
