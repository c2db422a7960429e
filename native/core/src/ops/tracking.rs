//! Calls that a speculative process makes through uninstrumented code.
//!
//! The request arrives bare, so it is the server that ties it to its caller, and the reply has to
//! leave bare, so the caller joins whatever the reply depends on.

use crate::group::{Group, TrackedCall};
use crate::{Error, Ops, Pid, Process, Role, SegId};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

/// How many released messages of one process are remembered.
const RELEASED: usize = 32;

impl<T> Ops<'_, T> {
    /// Whether a bare call from `pid` might need tracking.
    pub fn is_engaged(self, pid: Pid) -> bool {
        self.engine.is_active()
            && self.engine.processes.get(&pid).is_some_and(|process| {
                !process.untracked.load(Acquire) && (process.doomed.load(Acquire) || process.group.lock().is_some())
            })
    }

    /// The messages of `caller` that are older than the call it is in, wherever they are in a mailbox.
    pub fn released<B>(self, caller: Pid, copy: impl FnMut(&T) -> B) -> Result<Vec<B>, Error> {
        let process = self.engine.find(caller).ok_or(Error::Stable)?;
        self.in_group(&process, |group| {
            Ok(group.members.get(&caller).ok_or(Error::Stable)?.released.iter().map(copy).collect())
        })
    }

    /// Turns the bare request of a blocked caller into a post from it, which the server then
    /// takes. If the caller is rolled back before the reply, it is sent `abort`.
    ///
    /// Fails with `Stable` if the caller is, and with `Rewound` if the request is to be dropped.
    pub fn track(self, server: &Arc<Process<T>>, caller: Pid, token: u64, request: T, abort: T) -> Result<(), Error> {
        let process = self.engine.find(caller).ok_or(Error::Stable)?;
        if process.doomed.load(Acquire) {
            return self.in_any_group(&process, |group| group.abort(self, caller, abort));
        }
        self.in_joint_group(&process, server, |group| {
            let member = group.members.get_mut(&caller).ok_or(Error::Stable)?;
            if member.rewind.is_some() {
                return group.abort(self, caller, abort);
            }
            let from = member.top().ok_or(Error::Stable)?;
            member.tracked = Some(TrackedCall { server: server.pid, token, abort });
            group.post(self, from, server.pid, crate::Route::Direct, false, request);
            group.block_on(self, caller, [server.pid].into_iter().collect(), None);
            Ok(())
        })
    }
}

impl<T> Group<T> {
    pub(crate) fn note_release(&mut self, from: Pid, to: Pid, message: T) {
        if self.members.get(&to).is_some_and(|receiver| receiver.process.role() == Role::Server)
            && let Some(sender) =
                self.members.get_mut(&from).filter(|sender| sender.top().is_some() || sender.rewind.is_some())
        {
            sender.released.truncate(RELEASED - 1);
            sender.released.push_front(message);
        }
    }

    fn abort(&mut self, ops: Ops<'_, T>, caller: Pid, abort: T) -> Result<(), Error> {
        let member = self.members.get_mut(&caller).ok_or(Error::Stable)?;
        ops.host.deliver(caller, &abort);
        member.aborted.push(abort);
        member.process.set_news(true);
        Err(Error::Rewound)
    }

    /// If the caller is in a tracked call that `fits`, that call now ends in a step of `from`.
    pub(crate) fn answer_tracked(
        &mut self,
        from: SegId,
        caller: Pid,
        fits: impl FnOnce(&mut TrackedCall<T>) -> bool,
    ) -> Option<TrackedCall<T>> {
        let top = self.top(caller).filter(|top| !self.is_sealed(*top))?;
        let call = self.members.get_mut(&caller)?.tracked.take_if(fits)?;
        self.unblock(caller);
        self.join(from, top);
        Some(call)
    }
}
