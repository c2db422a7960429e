//! Calls that a speculative step makes through uninstrumented code.
//!
//! The request arrives bare, and its server makes a post of it by its [stamp](super::stamps). The
//! reply has to leave bare, so the step that called joins whatever the reply depends on.

use super::engine::Ops;
use crate::base::{CallId, Error, Pid, PostId, Route, SegId, Stamp};
use crate::group::{Context, Showing};
use crate::state::{Group, LARGE, Process, Role, TrackedCall};
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

impl<T> Ops<'_, T> {
    /// False if the process is neither speculative nor has posts.
    pub fn is_engaged(&self, pid: Pid) -> bool {
        self.registry.is_active()
            && self.registry.processes.get(&pid).is_some_and(|process| process.group.lock().is_some())
    }

    /// Turns a bare request into a post that the server has seen, and gives its sender and id.
    /// `undo` is the abort and the stand-in of [`TrackedCall`]. [`crate::Engine::forget_call`] comes next.
    ///
    /// Fails with `Stable` if the request is, and with `Rewound` if it is to be dropped.
    pub fn track(
        &self,
        server: &Arc<Process<T>>,
        call: CallId,
        request: T,
        undo: (T, Option<T>),
    ) -> Result<(Pid, PostId), Error> {
        let stamped = self.engine.stamp_of(call, server.pid).filter(|_| server.role() == Role::Server);
        let (stamp, time) = stamped.ok_or(Error::Stable)?;
        let author = stamp.process.upgrade();
        let mut undo = Some(undo);
        let posted = author.as_ref().ok_or(Error::Stable).and_then(|author| {
            self.in_joint_group(author, server, |group| {
                let from = group.segment_at(&stamp).ok_or(Error::Stable)?;
                let id = group.put_post(self, from, server.pid, Route::Direct, Showing::Seen(time), request);
                group.expect_answer(self, call, TrackedCall::new(from, server.pid, undo.take().ok_or(Error::Stable)?));
                Ok((from.pid, id.ok_or(Error::Stable)?))
            })
        });
        match (posted, undo) {
            (Err(Error::Stable), Some((abort, stand_in))) if stamp.is_undone() => {
                match author.filter(|author| author.pid == call.caller) {
                    Some(caller) => self.in_any_group(&caller, |group| {
                        group.abort(self, caller.pid, abort, true);
                        Ok(())
                    })?,
                    None => self.release_helper(call.caller, &abort, stand_in),
                }
                Err(Error::Rewound)
            }
            (posted, _) => posted,
        }
    }

    /// Who has made the tracked call with this token, for a process that is about to answer it.
    pub fn tracked_caller(&self, process: &Process<T>, token: u64) -> Result<Option<Pid>, Error> {
        self.in_group(process, |group| {
            self.afford(|| group.tracked.len() > 8 * LARGE)?;
            let mut open = group.tracked.iter().filter(|(id, call)| id.token == token && !call.is_answered);
            Ok(open.next().map(|(id, _)| id.caller))
        })
    }

    /// The process has undone its effects, after a sync that told it of a rollback. Unless it is
    /// still `in_undone_code`, its calls count again. Gives the aborts that
    /// it has to clear away, as in [`crate::News`].
    pub fn restored(&self, process: &Process<T>, in_undone_code: bool) -> Result<Vec<T>, Error> {
        let mut caught_up = !in_undone_code;
        let aborted = self.in_group(process, |group| {
            let member = group.members.get_mut(&process.pid).ok_or(Error::Stable)?;
            if std::mem::take(&mut caught_up) && member.rewind.is_none() {
                process.catch_up();
            }
            let aborted = std::mem::take(&mut member.aborted);
            group.touch(process.pid);
            Ok(aborted)
        });
        match aborted {
            // An abort that has come since the look must not be left for user code to find.
            Err(Error::Stable) if caught_up && process.is_behind() => {
                process.catch_up();
                self.restored(process, true)
            }
            Err(Error::Heavy) => aborted,
            _ => {
                process.restoring.store(false, Release);
                Ok(aborted.unwrap_or_default())
            }
        }
    }
}

impl<T> Group<T> {
    fn segment_at(&self, stamp: &Stamp<Process<T>>) -> Option<SegId> {
        let segs = &self.members.get(&stamp.pid).filter(|_| !stamp.is_undone())?.segs;
        segs.get(segs.partition_point(|seg| seg.serial <= stamp.serial).checked_sub(1)?).copied()
    }

    fn expect_answer(&mut self, cx: &Context<'_, T>, id: CallId, call: TrackedCall<T>) {
        let (from, server) = (call.from, call.server);
        if let Some(seg) = self.segs.get_mut(&from) {
            seg.marks.get_or_insert_default().calls.push(id);
        }
        self.tracked.insert(id, call);
        // As far as one can tell, it is blocked in the call.
        let is_away = |pid| self.members.get(&pid).is_some_and(|member| !member.process.wake_flag.is_parked());
        if self.top(from.pid) == Some(from) && is_away(from.pid) {
            self.block_on(cx, from.pid, smallvec::smallvec![server], None);
        }
    }
}
