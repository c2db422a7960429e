//! Processes that start, end or die while speculative.

use crate::group::{Direction, Group, Mode, Origin, Step, Through};
use crate::{Cause, CheckId, Error, Left, Ops, Pid, Place, Point, PostId, Process, Route, SegId, Taken, Work};
use rustc_hash::FxHashSet;
use std::iter::successors;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

impl<T> Ops<'_, T> {
    /// Makes `child` a spawn of the parent's present step, and gives its first restore point.
    /// A child that is speculative already keeps its own history, and gets `None`.
    pub fn spawned(self, parent: &Process<T>, child: Pid) -> Result<Option<Point>, Error> {
        let process = self.engine.process(child);
        let result = self.in_joint_group(parent, &process, |group| {
            let from = group.enter_speculative(self, parent.pid)?;
            if group.top(child).is_some() {
                return Ok(None);
            }
            group.log(self, from, Step::Spawn(child));
            Ok(group.start_segment(child, Origin::Spawn(from), Some(from)).map(|id| Point(id.serial)))
        });
        if result.is_err() {
            self.engine.forget_stranger(&process);
        }
        result
    }

    /// The child has finished the part of its start that its parent is blocked on, and cannot go
    /// back into it. If that part is undone, so is the parent's step.
    pub fn started(self, process: &Process<T>) -> Result<(), Error> {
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
    pub fn end(self, process: &Process<T>, reason: T) -> Result<(), Error> {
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
        self,
        ended: Pid,
        watcher: Pid,
        copy: impl FnOnce(&T) -> T,
        fail: impl Fn(&T, &T) -> T,
    ) -> Result<bool, Error> {
        let Some(process) = self.engine.find(ended) else { return Ok(false) };
        let has_ended =
            |group: &mut Group<T>| Ok(group.members.get(&ended).is_some_and(|member| member.ended.is_some()));
        if !self.in_group(&process, has_ended)? {
            return Ok(false);
        }
        // A watcher that the engine has not met may be on its way to its first receive.
        let receiver = self.engine.process(watcher);
        let result = self.in_joint_group(&process, &receiver, |group| {
            let end = group.members.get(&ended).and_then(|member| member.ended.as_ref());
            let Some((from, reason)) = end.map(|(seg, reason)| (*seg, copy(reason))) else { return Ok(false) };
            group.fail_tracked(self, from, watcher, |abort| fail(abort, &reason));
            group.post(self, from, watcher, Route::Notice, false, reason);
            Ok(true)
        });
        result.inspect_err(|_| self.engine.forget_stranger(&receiver))
    }

    /// Acts on a notice. Unlike a message it stays, since one end can fire several monitors.
    pub fn observe(self, process: &Process<T>, id: crate::PostId, place: Place) -> Result<Taken, Error> {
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
    pub fn quit(self, process: &Process<T>) -> Result<(), Error> {
        self.in_group(process, |group| {
            self.afford(|| group.is_large())?;
            group.lose(self, process.pid);
            Ok(())
        })
    }

    /// The process is about to kill `victim`, and must not be taken back to where it needs that one
    /// alive. This cannot be left until the death, which a rollback may outrun.
    pub fn killing(self, process: &Process<T>, victim: Pid) -> Result<Left, Error> {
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
    pub fn claim(self, process: &Process<T>, child: Pid, ancestor: Pid) -> Result<(), Error> {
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
    pub fn gone(self, pid: Pid) {
        let Some(process) = self.engine.find(pid) else { return };
        // From here on a group that enrols it drops it again.
        process.watched.store(false, Release);
        let result = self.in_group(&process, |group| {
            self.afford(|| group.is_large() && group.top(pid).is_some())?;
            group.bury(self, pid);
            Ok(())
        });
        match result {
            Err(Error::Heavy) => self.enqueue(pid, Work::Gone(pid), Vec::new()),
            Err(_) => drop(self.engine.processes.remove_if(&pid, |_, known| Arc::ptr_eq(known, &process))),
            Ok(()) => {}
        }
    }
}

impl<T> Group<T> {
    /// News of a death is asynchronous, and a commit must not outrun it.
    pub(crate) fn bury_unnoticed(&mut self, ops: Ops<'_, T>, id: CheckId) {
        let Some(check) = self.checks.get(&id) else { return };
        let pids = check.witnessed.iter().map(|seg| seg.pid).filter(|pid| *pid != check.start.pid && !pid.is_proxy());
        let dead: Vec<Pid> = pids.filter(|pid| !ops.host.alive(*pid)).collect();
        for pid in dead {
            self.bury(ops, pid);
        }
    }

    fn bury(&mut self, ops: Ops<'_, T>, pid: Pid) {
        let Some(member) = self.members.get(&pid).filter(|member| !member.process.dead.load(Acquire)) else { return };
        member.process.dead.store(true, Release);
        self.unblock(pid);
        self.lose(ops, pid);
        self.withdraw_replies(ops, pid);
        self.touch(pid);
    }

    /// What is sealed outlives the death, but its callers have seen that, and would take a reply for a stray message.
    fn withdraw_replies(&mut self, ops: Ops<'_, T>, dead: Pid) {
        let segs = self.members.get(&dead).into_iter().flat_map(|member| &member.segs);
        let events = segs.filter_map(|id| self.segs.get(id)).flat_map(|seg| &seg.events);
        let sends =
            events.filter_map(|event| if let Step::Send { to, id } = event.step { Some((to, id)) } else { None });
        let route = |(to, id): &(Pid, PostId)| Some(self.members.get(to)?.inbox.get(id)?.route);
        for (to, id) in sends.filter(|send| route(send) == Some(Route::Reply)).collect::<Vec<_>>() {
            self.withdraw(ops, to, id);
        }
    }

    pub(crate) fn lose(&mut self, ops: Ops<'_, T>, pid: Pid) {
        // A loss that undoes a commit reopens its checkpoint, which may then be lost in turn.
        let mut tried = FxHashSet::default();
        loop {
            // Its own go first: what it merely saw inside them need not suffer.
            let is_own = |id: &CheckId| self.checks.get(id).is_some_and(|check| check.start.pid == pid);
            if let Some(own) = self.losses(pid).into_iter().find(is_own) {
                self.undo(ops, own, Cause::Lost(pid), Mode::Abandon);
            }
            let losses: Vec<_> = self.losses(pid).into_iter().filter(|id| tried.insert(*id)).collect();
            if losses.is_empty() {
                break;
            }
            for id in losses {
                self.fail(ops, id, Cause::Lost(pid));
            }
        }
        for id in self.wider_losses(pid) {
            self.fail(ops, id, Cause::Lost(pid));
        }
        if self.border.is_some() {
            self.lose_abroad(ops, pid);
        }
        // It cannot go back, so whatever undoes a step of it undoes its spawn, which is then made again.
        if let (Some(spawn), Some(top)) = (self.repeatable_spawn(pid), self.top(pid)) {
            self.join(top, spawn);
        }
    }

    /// Has whatever undoes the killer's step, or the victim's last, undo the victim's spawn too.
    fn tie_kill(&mut self, ops: Ops<'_, T>, killer: SegId, victim: SegId, spawn: SegId) {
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
                self.fail(ops, id, Cause::Lost(victim.pid));
            }
        }
    }

    /// The last step of the victim that the killer has seen, unless one of the two keeps it speculative.
    fn worth_awaiting(&self, killer: SegId, victim: Pid) -> Option<SegId> {
        let seen =
            self.reach(killer, Direction::Up, Through::Causal).into_iter().filter(|seg| seg.pid == victim).max()?;
        self.open_upstream(seen).iter().all(|check| ![killer.pid, victim].contains(&check.start.pid)).then_some(seen)
    }

    /// The segment that has spawned the process, while that is speculative.
    fn spawn_of(&self, pid: Pid) -> Option<SegId> {
        let Origin::Spawn(parent) = self.segs.get(self.members.get(&pid)?.segs.front()?)?.origin else { return None };
        self.segs.contains_key(&parent).then_some(parent)
    }

    /// Its spawn, if this node can have a living process do that again.
    fn repeatable_spawn(&self, pid: Pid) -> Option<SegId> {
        for spawn in successors(self.spawn_of(pid), |spawn| self.spawn_of(spawn.pid)) {
            if spawn.pid.is_proxy() || self.is_sealed(spawn) {
                break;
            }
            if !self.members.get(&spawn.pid)?.process.dead.load(Acquire) {
                return self.spawn_of(pid);
            }
        }
        None
    }

    /// The process that it descends from by speculative spawns, or itself.
    fn eldest(&self, pid: Pid) -> Pid {
        successors(Some(pid), |pid| Some(self.spawn_of(*pid)?.pid)).last().unwrap_or(pid)
    }

    /// The open checkpoints above `seg` that would be opened again if `spawn` were made again, oldest
    /// first. Their rollback must not undo it, or it would repeat for ever.
    fn opened_since(&self, spawn: SegId, seg: SegId, victim: Pid) -> Vec<CheckId> {
        let family = self.eldest(spawn.pid);
        let first_of = |pid| self.segs.get(self.members.get(&pid)?.segs.front()?);
        let is_neighbour = |eldest| eldest != family && first_of(eldest).is_some_and(|first| first.check().is_some());
        let mut nested: Vec<_> = (self.checks.values())
            .filter(|check| check.checkpoint.is_open() && !check.start.precedes(spawn))
            .filter(|check| !is_neighbour(self.eldest(check.start.pid)))
            .filter_map(|check| Some((check, self.members.get(&check.start.pid)?.before(check.start)?)))
            .collect();
        if !nested.is_empty() {
            let above = self.reach(seg, Direction::Up, Through::Causal);
            let under = self.reach(spawn, Direction::Up, Through::Causal);
            let after = self.reach(spawn, Direction::Down, Through::Causal);
            // A join can put the victim's own above its spawn, and still nobody is left to close it.
            let is_apart = |start: SegId| start.pid == victim || !under.contains(&start);
            nested.retain(|(check, before)| {
                above.contains(&check.start) && after.contains(before) && is_apart(check.start)
            });
        }
        let mut ids: Vec<_> = nested.into_iter().map(|(check, _)| check.checkpoint.id).collect();
        ids.sort_unstable();
        ids
    }

    /// What is left after the losses: the checkpoints that could undo a step of the process only
    /// because its sender has given up a later restore point.
    fn wider_losses(&self, pid: Pid) -> Vec<CheckId> {
        let first = self.members.get(&pid).and_then(|member| self.segs.get(member.segs.front()?));
        let is_own = first.is_some_and(|seg| !matches!(seg.origin, Origin::Spawn(_)));
        let Some(top) = self.top(pid).filter(|_| is_own && self.losses(pid).is_empty()) else { return Vec::new() };
        self.open_upstream(top).into_iter().map(|check| check.checkpoint.id).collect()
    }

    /// The checkpoints that could undo a step of the process, and cannot undo its spawn with that.
    fn losses(&self, pid: Pid) -> Vec<CheckId> {
        let Some(member) = self.members.get(&pid) else { return Vec::new() };
        let (Some(first), Some(top)) = (member.segs.front(), member.top()) else { return Vec::new() };
        let parent = match self.segs.get(first).map(|seg| seg.origin) {
            Some(Origin::Spawn(parent)) => Some(parent),
            _ => None,
        };
        if member.open == 0
            && parent.is_some()
            && self.segs.get(&top).is_some_and(|seg| *first == top && seg.ins.len() == 1)
        {
            return Vec::new();
        }
        if let Some(spawn) = self.repeatable_spawn(pid) {
            return self.opened_since(spawn, top, pid);
        }
        // A checkpoint that merely delays the parent's commit can be rolled back with the spawn standing.
        let under: FxHashSet<_> = self.reach_within(parent, Direction::Up, Through::Causal, |_, _| true);
        let roots = self.open_upstream(top).into_iter().map(|check| check.start).filter(|start| !under.contains(start));
        let unsafe_segs = self.reach_within(roots, Direction::Down, Through::Any, |_, _| true);
        let checks = self.checks_in(&self.reach(top, Direction::Up, Through::Causal));
        // A join can put its own open checkpoint above its spawn, and still nobody is left to close it.
        let lost = checks.into_iter().filter(|check| {
            check.start.pid == pid && check.checkpoint.is_open()
                || unsafe_segs.contains(&check.start) && !under.contains(&check.start)
        });
        lost.map(|check| check.checkpoint.id).collect()
    }
}
