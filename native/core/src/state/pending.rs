//! The stamped calls that their servers have yet to get to.
//!
//! No name may be looked up while the table is held: a caller waits for the table under its own
//! lock, and whoever registers that caller waits for that lock under that of the VM's names.

use super::process::Process;
use crate::base::{AtomicU64, CallId, Host, Pid, Stamp, Table};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// For how many of the janitor's rounds a call is kept that seems to need no stamp. A server has its
/// name a moment before the engine knows it, and a sender is stable before its posts are released.
const GRACE: u8 = 10;

/// Where a bare call goes. The host cannot look a name up while it sees the call leave.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Callee {
    Pid(Pid),
    /// For [`crate::Host::whereis`].
    Name(u64),
}

struct Call<T> {
    token: u64,
    callee: Callee,
    stamp: Arc<Stamp<Process<T>>>,
    /// By [`PendingCalls::now`].
    time: u64,
    /// Earlier messages of the caller that have been released since, and so are behind the call.
    overtaken: Vec<(Pid, T)>,
    idle_rounds: u8,
}

impl<T> Call<T> {
    fn may_be_for(&self, server: Pid) -> bool {
        self.callee == Callee::Pid(server) || matches!(self.callee, Callee::Name(_))
    }
}

pub(crate) struct PendingCalls<T> {
    /// Oldest first.
    by_caller: Table<Pid, VecDeque<Call<T>>>,
    /// How many there are, which every call to an idle server looks at.
    count: AtomicU64,
    clock: AtomicU64,
}

impl<T> Default for PendingCalls<T> {
    fn default() -> Self {
        PendingCalls { by_caller: Table::default(), count: AtomicU64::new(0), clock: AtomicU64::new(0) }
    }
}

impl<T> PendingCalls<T> {
    pub fn is_empty(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    /// The calls that a process makes from now on have a later time.
    pub fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    pub fn add(&self, call: CallId, callee: Callee, stamp: Arc<Stamp<Process<T>>>) {
        self.count.fetch_add(1, SeqCst);
        let time = self.clock.fetch_add(1, Relaxed) + 1;
        let pending = Call { token: call.token, callee, stamp, time, overtaken: Vec::new(), idle_rounds: 0 };
        self.by_caller.entry(call.caller).or_default().push_back(pending);
    }

    /// Its stamp and its time. Calls that share a tag reach one server in their order.
    pub fn find(&self, call: CallId, server: Pid) -> Option<(Arc<Stamp<Process<T>>>, u64)> {
        let calls = self.by_caller.get(&call.caller)?;
        let found = calls.iter().find(|other| other.token == call.token && other.may_be_for(server))?;
        Some((found.stamp.clone(), found.time))
    }

    fn take(&self, call: CallId, server: Pid) -> Option<Call<T>> {
        let mut calls = self.by_caller.get_mut(&call.caller)?;
        let index = calls.iter().position(|other| other.token == call.token && other.may_be_for(server))?;
        self.count.fetch_sub(1, SeqCst);
        calls.remove(index)
    }

    pub fn forget(&self, call: CallId, server: Pid) -> Vec<T> {
        let overtaken = self.take(call, server).into_iter().flat_map(|call| call.overtaken);
        overtaken.filter(|(to, _)| *to == server).map(|(_, message)| message).collect()
    }

    /// A message that was posted at `time` is about to go to the end of the mailbox of `to`.
    pub fn note_release(&self, host: &dyn Host<T>, from: Pid, to: Pid, time: u64, message: &T) {
        if self.now() > time
            && let Some(mut calls) = self.by_caller.get_mut(&from)
            && let later = calls.partition_point(|call| call.time <= time)
            && let Some(call) = calls.range_mut(later..).find(|call| call.may_be_for(to))
        {
            call.overtaken.extend(host.duplicate(message).map(|message| (to, message)));
        }
    }

    /// Drops the calls that nobody will ask about, or that say nothing any more. True while some
    /// are on their way to that.
    pub fn patrol(&self, host: &dyn Host<T>, may_serve: impl Fn(Pid) -> bool) -> bool {
        let mut callees = FxHashMap::default();
        for calls in self.by_caller.iter() {
            callees.extend(calls.value().iter().map(|call| (call.callee, None)));
        }
        for (callee, server) in &mut callees {
            let pid = match *callee {
                Callee::Pid(pid) => Some(pid),
                Callee::Name(name) => host.whereis(name),
            };
            *server = pid.filter(|pid| may_serve(*pid) && host.alive(*pid));
        }
        let mut is_expiring = false;
        let mut is_needed = |call: &mut Call<T>| {
            let server = callees.get(&call.callee).copied().flatten();
            call.callee = server.map_or(call.callee, Callee::Pid);
            let is_idle = server.is_none() || call.stamp.is_settled() && call.overtaken.is_empty();
            call.idle_rounds = if is_idle { call.idle_rounds + 1 } else { 0 };
            is_expiring |= is_idle;
            call.idle_rounds <= GRACE
        };
        self.by_caller.retain(|_, calls| {
            let before = calls.len();
            calls.retain_mut(&mut is_needed);
            self.count.fetch_sub((before - calls.len()) as u64, SeqCst);
            !calls.is_empty()
        });
        is_expiring
    }
}
