//! Processes that start, end or die while speculative.

use super::close::Left;
use super::engine::Ops;
use super::mail::{Place, Taken};
use crate::base::{Cause, Error, Pid, Point, PostId, Route, SegId};
use crate::group::Context;
use crate::state::{Direction, Group, Origin, Process, Step, Through, Work};
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

impl<T> Ops<'_, T> {
    /// Makes `child` a spawn of the parent's present step, and gives its first restore point.
    /// A child that is speculative already keeps its own history, and gets `None`.
    pub fn spawned(&self, parent: &Process<T>, child: Pid) -> Result<Option<Point>, Error> {
        let process = self.registry.process(child);
        let result = self.in_joint_group(parent, &process, |group| {
            let from = group.enter_speculative(self, parent.pid)?;
            if group.top(child).is_some() {
                return Ok(None);
            }
            group.log(self, from, Step::Spawn(child));
            Ok(group.start_segment(child, Origin::Spawn(from), Some(from)).map(|id| Point(id.serial)))
        });
        if result.is_err() {
            self.registry.forget_stranger(&process);
        }
        result
    }

    /// The child has finished the part of its start that its parent is blocked on, and cannot go
    /// back into it. If that part is undone, so is the parent's step.
    pub fn started(&self, process: &Process<T>) -> Result<(), Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            let first = group.members.get(&process.pid).and_then(|member| member.segs.front());
            let Some(Origin::Spawn(parent)) = first.and_then(|id| group.segs.get(id)).map(|seg| seg.origin) else {
                return Err(Error::Stable);
            };
            if !group.segs.contains_key(&parent) || parent.pid.is_proxy() || group.is_sealed(parent) {
                return Err(Error::Stable);
            }
            group.join(top, parent);
            Ok(())
        })
    }

    /// The process has ended, but stays until that is stable.
    pub fn end(&self, process: &Process<T>, reason: T) -> Result<(), Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            if let Some(member) = group.members.get_mut(&process.pid) {
                member.ended = Some((top, reason));
            }
            group.log(self, top, Step::End);
            Ok(())
        })
    }

    /// Has a process that has ended tell `watcher` so, and says whether it has. `copy` copies the
    /// reason. If the watcher is in a tracked call to it, `fail` gets that call's abort message and
    /// the reason, and makes the message that fails the call.
    pub fn notice(
        &self,
        ended: Pid,
        watcher: Pid,
        copy: impl FnOnce(&T) -> T,
        fail: impl Fn(&T, &T) -> T,
    ) -> Result<bool, Error> {
        let Some(process) = self.registry.find(ended) else { return Ok(false) };
        let has_ended =
            |group: &mut Group<T>| Ok(group.members.get(&ended).is_some_and(|member| member.ended.is_some()));
        if !self.in_group(&process, has_ended)? {
            return Ok(false);
        }
        // A watcher that the engine has not met may be on its way to its first receive.
        let receiver = self.registry.process(watcher);
        let result = self.in_joint_group(&process, &receiver, |group| {
            let end = group.members.get(&ended).and_then(|member| member.ended.as_ref());
            let Some((from, reason)) = end.map(|(seg, reason)| (*seg, copy(reason))) else { return Ok(false) };
            group.fail_tracked(self, from, watcher, |abort| fail(abort, &reason));
            group.post(self, from, watcher, Route::Notice, false, reason);
            Ok(true)
        });
        result.inspect_err(|_| self.registry.forget_stranger(&receiver))
    }

    /// Acts on a notice. Unlike a message it stays, since one end can fire several monitors.
    pub fn observe(&self, process: &Process<T>, id: PostId, place: Place) -> Result<Taken, Error> {
        let pid = process.pid;
        let result = self.in_group(process, |group| {
            let Some(from) = group.enter(self, pid)?.inbox.get(&id).map(|post| post.from) else {
                return Ok(Taken::Gone);
            };
            if group.may_overtake(pid, id, from.pid) {
                return Ok(Taken::Retry);
            }
            let taken = group.depend(pid, from, place);
            if let (Taken::Done(_), Some(top)) = (taken, group.top(pid)) {
                group.log(self, top, Step::Observe(from.pid));
            }
            Ok(taken)
        });
        result.or_else(|error| if error == Error::Stable { Ok(Taken::Gone) } else { Err(error) })
    }

    /// The process is about to stop and cannot wait: what it took part in is rolled back, as if
    /// it had been killed. It syncs next.
    pub fn quit(&self, process: &Process<T>) -> Result<(), Error> {
        self.in_group(process, |group| {
            self.afford(|| group.is_large())?;
            group.lose(self, process.pid);
            Ok(())
        })
    }

    /// The process is about to kill `victim`, and must not be taken back to where it needs that one
    /// alive. This cannot be left until the death, which a rollback may outrun.
    pub fn killing(&self, process: &Process<T>, victim: Pid) -> Result<Left, Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            let Some(last) = group.top(victim) else { return Ok(Left::Done) };
            self.afford(|| group.is_large())?;
            let Some(spawn) = group.repeatable_spawn(victim) else {
                return Ok(group.worth_awaiting(top, victim).map_or(Left::Done, Left::Wait));
            };
            group.tie_kill(self, top, last, spawn);
            group.enter(self, process.pid).map(|_| Left::Done)
        })
    }

    /// `child` was started out of the engine's sight, and ends with `ancestor`. If that is a
    /// speculative spawn, the child's steps count as a part of the same spawn.
    pub fn claim(&self, process: &Process<T>, child: Pid, ancestor: Pid) -> Result<(), Error> {
        self.in_group(process, |group| {
            group.enter_speculative(self, process.pid)?;
            if let Some(spawn) = group.repeatable_spawn(ancestor).filter(|spawn| group.eldest(spawn.pid) != child)
                && let Some(&first) = group.members.get(&child).and_then(|member| member.segs.front())
                && !group.is_sealed(first)
                && let Some(seg) = group.segs.get_mut(&first).filter(|seg| seg.origin == Origin::Forced)
            {
                seg.origin = Origin::Spawn(spawn);
                group.join(spawn, first);
            }
            Ok(())
        })
    }

    /// The process is dead. Work too heavy for this thread is left to a worker.
    pub fn gone(&self, pid: Pid) {
        let Some(process) = self.registry.find(pid) else { return };
        // From here on a group that enrols it drops it again.
        process.watched.store(false, Release);
        let result = self.in_group(&process, |group| {
            self.afford(|| group.is_large() && group.top(pid).is_some())?;
            group.note_death(self, pid);
            Ok(())
        });
        match result {
            Err(Error::Heavy) => self.enqueue(pid, Work::Gone(pid), Vec::new()),
            Err(_) => drop(self.registry.processes.remove_if(&pid, |_, known| Arc::ptr_eq(known, &process))),
            Ok(()) => {}
        }
    }
}

impl<T> Group<T> {
    /// Has whatever undoes the killer's step, or the victim's last, undo the victim's spawn too.
    fn tie_kill(&mut self, cx: &Context<'_, T>, killer: SegId, victim: SegId, spawn: SegId) {
        let [seen, lost] = [killer, victim].map(|seg| self.opened_since(spawn, seg, victim.pid));
        let first_lost = seen.iter().find(|id| lost.contains(id)).and_then(|id| self.checks.get(id));
        if seen.is_empty() {
            self.join(killer, spawn);
            if lost.is_empty() {
                self.join(victim, spawn);
            }
        } else if first_lost.is_some_and(|check| check.start.pid != killer.pid) {
            // The death would take the killer back to wait for its victim, and so would every re-run.
            let family = self.eldest(victim.pid);
            let under = self.checks_in(&self.reach(spawn, Direction::Up, Through::Causal));
            let inner =
                under.iter().rfind(|check| check.checkpoint.is_open() && self.eldest(check.start.pid) == family);
            if let Some(id) = inner.map(|check| check.checkpoint.id) {
                self.fail(cx, id, Cause::Lost(victim.pid));
            }
        }
    }

    /// The last step of the victim that the killer has seen, unless one of the two keeps it speculative.
    fn worth_awaiting(&self, killer: SegId, victim: Pid) -> Option<SegId> {
        let seen =
            self.reach(killer, Direction::Up, Through::Causal).into_iter().filter(|seg| seg.pid == victim).max()?;
        self.open_upstream(seen).iter().all(|check| ![killer.pid, victim].contains(&check.start.pid)).then_some(seen)
    }
}
