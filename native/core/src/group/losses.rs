//! Losses: what is rolled back because a process has died, and so cannot be taken back.

use super::context::Context;
use crate::base::{Cause, CheckId, Mode, Pid, PostId, Route, SegId};
use crate::state::{Direction, Group, Origin, Step, Through};
use rustc_hash::FxHashSet;
use std::iter::successors;
use std::sync::atomic::Ordering::{Acquire, Release};

impl<T> Group<T> {
    /// News of a death is asynchronous, and a commit must not outrun it.
    pub fn note_unnoticed_deaths(&mut self, cx: &Context<'_, T>, id: CheckId) {
        let Some(check) = self.checks.get(&id) else { return };
        let pids = check.witnessed.iter().map(|seg| seg.pid).filter(|pid| *pid != check.start.pid && !pid.is_proxy());
        let dead: Vec<Pid> = pids.filter(|pid| !cx.host.alive(*pid)).collect();
        for pid in dead {
            self.note_death(cx, pid);
        }
    }

    pub fn note_death(&mut self, cx: &Context<'_, T>, pid: Pid) {
        let Some(member) = self.members.get(&pid).filter(|member| !member.process.dead.load(Acquire)) else { return };
        member.process.dead.store(true, Release);
        self.unblock(pid);
        self.lose(cx, pid);
        self.withdraw_replies(cx, pid);
        self.touch(pid);
    }

    /// What is sealed outlives the death, but its callers have seen that, and would take a reply for a stray message.
    fn withdraw_replies(&mut self, cx: &Context<'_, T>, dead: Pid) {
        let segs = self.members.get(&dead).into_iter().flat_map(|member| &member.segs);
        let events = segs.filter_map(|id| self.segs.get(id)).flat_map(|seg| &seg.events);
        let sends =
            events.filter_map(|event| if let Step::Send { to, id } = event.step { Some((to, id)) } else { None });
        let route = |(to, id): &(Pid, PostId)| Some(self.members.get(to)?.inbox.get(id)?.route);
        for (to, id) in sends.filter(|send| route(send) == Some(Route::Reply)).collect::<Vec<_>>() {
            self.withdraw(cx, to, id);
        }
    }

    pub fn lose(&mut self, cx: &Context<'_, T>, pid: Pid) {
        // A loss that undoes a commit reopens its checkpoint, which may then be lost in turn.
        let mut tried = FxHashSet::default();
        loop {
            // Its own go first: what it merely saw inside them need not suffer.
            let is_own = |id: &CheckId| self.checks.get(id).is_some_and(|check| check.start.pid == pid);
            if let Some(own) = self.losses(pid).into_iter().find(is_own) {
                self.undo(cx, own, Cause::Lost(pid), Mode::Abandon);
            }
            let losses: Vec<_> = self.losses(pid).into_iter().filter(|id| tried.insert(*id)).collect();
            if losses.is_empty() {
                break;
            }
            for id in losses {
                self.fail(cx, id, Cause::Lost(pid));
            }
        }
        if self.remote.is_some() {
            cx.protocol.after_loss(cx, self, pid);
        }
        // It cannot go back, so whatever undoes a step of it undoes its spawn, which is then made again.
        if let (Some(spawn), Some(top)) = (self.repeatable_spawn(pid), self.top(pid)) {
            self.join(top, spawn);
        }
    }

    /// The segment that has spawned the process, while that is speculative.
    fn spawn_of(&self, pid: Pid) -> Option<SegId> {
        let Origin::Spawn(parent) = self.segs.get(self.members.get(&pid)?.segs.front()?)?.origin else { return None };
        self.segs.contains_key(&parent).then_some(parent)
    }

    /// Its spawn, if this node can have a living process do that again.
    pub fn repeatable_spawn(&self, pid: Pid) -> Option<SegId> {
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
    pub fn eldest(&self, pid: Pid) -> Pid {
        successors(Some(pid), |pid| Some(self.spawn_of(*pid)?.pid)).last().unwrap_or(pid)
    }

    /// The open checkpoints above `seg` that would be opened again if `spawn` were made again, oldest
    /// first. Their rollback must not undo it, or it would repeat for ever.
    pub fn opened_since(&self, spawn: SegId, seg: SegId, victim: Pid) -> Vec<CheckId> {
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

    /// The checkpoints that could undo a step of the process, and cannot undo its spawn with that.
    fn losses(&self, pid: Pid) -> Vec<CheckId> {
        let Some((member, top)) = self.members.get(&pid).and_then(|member| Some((member, member.top()?))) else {
            return Vec::new();
        };
        let spawn = self.spawn_of(pid);
        let has_one_cause = || member.segs.len() == 1 && self.segs.get(&top).is_some_and(|seg| seg.ins.len() == 1);
        if member.open == 0 && spawn.is_some() && has_one_cause() {
            return Vec::new();
        }
        if let Some(spawn) = self.repeatable_spawn(pid) {
            return self.opened_since(spawn, top, pid);
        }
        // A checkpoint that merely delays the parent's commit can be rolled back with the spawn standing.
        let under = self.reach_within(spawn, Direction::Up, Through::Causal, |_, _| true);
        let mut open = self.open_upstream(top);
        open.retain(|check| !under.contains(&check.start));
        let at_risk =
            self.reach_within(open.iter().map(|check| check.start), Direction::Down, Through::Any, |_, _| true);
        let mut causes = self.checks_in(&self.reach(top, Direction::Up, Through::Causal));
        // A join can put its own open checkpoint above its spawn, and still nobody is left to close it.
        causes.retain(|check| {
            check.start.pid == pid && check.checkpoint.is_open()
                || at_risk.contains(&check.start) && !under.contains(&check.start)
        });
        // With no spawn to fall with, it must not stay speculative, even for what it took no part in.
        let lost = if causes.is_empty() && spawn.is_none() { open } else { causes };
        lost.into_iter().map(|check| check.checkpoint.id).collect()
    }
}
