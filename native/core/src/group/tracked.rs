//! Ending the calls that a step has made through uninstrumented code: by an answer, a failure or a rollback.

use super::context::Context;
use crate::base::{CallId, Pid, SegId};
use crate::state::{Group, Work};
use std::sync::atomic::Ordering::Acquire;

impl<T> Context<'_, T> {
    /// Ends the undone call of a helper.
    pub(crate) fn release_helper(&self, helper: Pid, abort: &T, stand_in: Option<T>) {
        match stand_in {
            Some(hook) => self.enqueue(helper, Work::Hooks(vec![hook]), Vec::new()),
            None => self.host.deliver(helper, abort),
        }
    }
}

impl<T> Group<T> {
    /// Has the caller clear away what is left of an undone call. If it may still be blocked in
    /// that, it is sent the abort.
    pub fn abort(&mut self, cx: &Context<'_, T>, caller: Pid, abort: T, is_unanswered: bool) {
        let Some(member) = self.members.get_mut(&caller) else { return };
        if is_unanswered && member.process.is_behind() {
            cx.host.deliver(caller, &abort);
        }
        if !member.process.dead.load(Acquire) {
            member.aborted.push(abort);
            member.process.set_news(true);
        }
    }

    /// The segment that has made these calls is gone.
    pub fn end_calls(&mut self, cx: &Context<'_, T>, calls: Vec<CallId>, is_undone: bool) {
        for id in calls {
            let Some(call) = self.tracked.remove(&id).filter(|_| is_undone) else { continue };
            if id.caller == call.from.pid {
                self.abort(cx, id.caller, call.abort, !call.is_answered);
            } else if !call.is_answered {
                cx.release_helper(id.caller, &call.abort, call.stand_in);
            }
        }
    }

    /// If the call is tracked, it now ends in a step of `from`, and the step that made it is given.
    pub fn answer_tracked(&mut self, from: SegId, id: CallId) -> Option<SegId> {
        let caller = self.tracked.get(&id).map(|call| call.from).filter(|caller| !self.is_sealed(*caller))?;
        self.tracked.get_mut(&id)?.is_answered = true;
        if self.members.get(&caller.pid).is_some_and(|member| !member.process.wake_flag.is_parked()) {
            self.unblock(caller.pid);
        }
        self.join(from, caller);
        Some(caller)
    }

    /// Fails the tracked calls of `caller` to a process that has ended in `end`. `fail` makes the
    /// message for that out of a call's abort.
    pub fn fail_tracked(&mut self, cx: &Context<'_, T>, end: SegId, caller: Pid, fail: impl Fn(&T) -> T) {
        let waiting = self.tracked.iter().filter(|(id, call)| id.caller == caller && call.server == end.pid);
        for id in waiting.filter(|(_, call)| !call.is_answered).map(|(id, _)| *id).collect::<Vec<_>>() {
            if self.answer_tracked(end, id).is_some()
                && let Some(call) = self.tracked.remove(&id)
            {
                cx.host.deliver(caller, &fail(&call.abort));
                if caller == call.from.pid {
                    self.abort(cx, caller, call.abort, false);
                }
            }
        }
    }
}
