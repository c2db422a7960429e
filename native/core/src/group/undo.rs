//! Rollback: removing the segments that depend on a checkpoint, and telling their processes.

use super::context::{Context, Undo};
use crate::base::{Cause, CheckId, Counter, Failure, Laggard, Laggards, Mode, Pid, Receipt, Rewind, SegId, Status};
use crate::state::{Change, Group, Hook, Origin, Segment, Step, Work};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;
use std::sync::atomic::Ordering::Release;

/// What is left to do for the events of undone segments.
struct Cleanup<T> {
    hooks: Vec<(u64, Pid, T)>,
    left_behind: Vec<T>,
    reopened: Vec<CheckId>,
}

impl<T> Group<T> {
    /// Rolls a checkpoint back from outside its owner.
    pub fn fail(&mut self, cx: &Context<'_, T>, id: CheckId, cause: Cause) {
        let Some(check) = self.checks.get(&id) else { return };
        // Past its commit, the owner has acted on a success, so its variables cannot stand.
        let stays = check.checkpoint.is_open() && !cause.is_transient();
        let why = || match cause {
            Cause::Lost(Pid::NOBODY) => "Lost".to_owned(),
            Cause::Lost(pid) => format!("Lost, with {}", cx.host.describe(pid)),
            other => format!("{other:?}"),
        };
        log::debug!("a checkpoint of {} is rolled back: {}", cx.host.describe(check.start.pid), why());
        self.undo(cx, id, cause, if stays { Mode::CarryOn } else { Mode::Resume });
    }

    pub fn undo(&mut self, cx: &Context<'_, T>, id: CheckId, cause: Cause, mode: Mode) {
        let Some(start) = self.checks.get(&id).map(|check| check.start) else { return };
        if self.remote.is_none() || cx.protocol.may_undo(cx, self, start, cause) {
            self.undo_from(cx, start, cause, mode);
        }
    }

    pub fn undo_from(&mut self, cx: &Context<'_, T>, start: SegId, mut cause: Cause, mut mode: Mode) {
        let owner = start.pid;
        let dead = self.undone_with(start, mode);
        let mut retained = None;
        if self.earliest(owner, &dead) != Some(start) {
            // A join has turned the rollback against the owner's earlier steps.
            mode = Mode::Resume;
            if cause == Cause::Owner {
                cause = Cause::Deadlock;
            }
        } else if mode != Mode::Resume {
            retained = Some(self.retained_by_owner(start, &dead, mode));
            // What the owner has seen of other nodes is judged once they have answered.
            let is_deferred = retained.as_ref().is_some_and(|l| !l.sources.is_empty())
                && self.remote.as_ref().is_some_and(|remote| remote.has_exports_in(&dead));
            let judges = mode == Mode::Report && self.is_resumable(start) && !is_deferred;
            if judges && retained.take_if(|retained| retained.tainted).is_some() {
                (cause, mode) = (Cause::Dependency, Mode::Resume);
            }
        }
        self.report(cx.host, || Change::Undoing { start, cause, mode, dead: &dead });
        let place = self.segs.get(&start).map(|seg| (seg.point, seg.resumable));

        let mut pids: Vec<Pid> = dead.iter().map(|seg| seg.pid).collect();
        pids.sort_unstable();
        pids.dedup();
        let (mut vanished, mut changed) = (Vec::new(), Vec::new());
        for &pid in &pids {
            let Some(first) = self.earliest(pid, &dead) else { continue };
            let (cause, mode) = if pid == owner { (cause, mode) } else { (Cause::Dependency, Mode::Resume) };
            if self.order_back(first, &dead, cause, mode) {
                vanished.push(pid);
            }
        }

        self.hold_back(&pids, &dead, owner, cause);
        let is_resumed = |pid: &Pid| *pid != owner || mode == Mode::Resume && cause.is_transient();
        self.note_setbacks(owner, pids.iter().copied().filter(is_resumed), &dead);
        self.have_stand_back(pids.iter().copied().filter(is_resumed), &dead);

        let reader = self.reader_of(start, mode);
        if let Some(reader) = reader {
            self.inherit_reads(reader, &dead);
            self.note_reader(reader, pids.iter().copied());
        }
        if self.remote.is_some() {
            let sources = retained.as_mut().map(|retained| &mut retained.sources);
            cx.protocol.before_undo(cx, self, Undo { start, cause, mode, dead: &dead, sources, reader });
        }

        let witnesses = self.shaken_witnesses(&dead);
        let mut suspects = SmallVec::new();
        for witness in witnesses {
            self.suspect(witness, &mut suspects);
        }
        let mut cleanup = Cleanup { hooks: Vec::new(), left_behind: Vec::new(), reopened: Vec::new() };
        for &pid in &pids {
            while let Some(last) = self.members.get_mut(&pid).and_then(|m| m.pop_if_in(&dead)) {
                let Some(seg) = self.remove_segment(cx, last, true) else { continue };
                if seg.effects && pid != owner {
                    changed.push(pid);
                }
                if let Some(check) = seg.check() {
                    self.close(cx, check, Status::RolledBack(if pid == owner { cause } else { Cause::Dependency }));
                }
                let (origin, place) = (seg.origin, (seg.point, seg.resumable));
                self.reverse(cx, last, *seg, &dead, &mut cleanup);
                // A join can undo a child's first steps and not its spawn, on which it still depends.
                if let Origin::Spawn(parent) = origin
                    && !dead.contains(&parent)
                {
                    self.keep_point(pid, origin, parent, place, &mut suspects);
                }
            }
        }

        let standing = retained.as_ref().map_or(&[][..], |retained| &retained.commits);
        for check in cleanup.reopened.iter().filter(|check| !standing.contains(check)) {
            self.reopen(*check);
        }
        if let Some(rewind) = self.members.get_mut(&owner).and_then(|member| member.rewind.as_mut()) {
            changed.dedup();
            rewind.vanished.extend(&vanished);
            rewind.changed.extend(changed);
        }
        if let (Some(retained), Some(place)) = (retained, place) {
            self.keep_dependencies(cx, owner, retained, place, &mut suspects);
        }

        cleanup.hooks.sort_unstable_by_key(|(time, ..)| std::cmp::Reverse(*time));
        self.run_hooks(cx, cleanup.hooks);
        if !cleanup.left_behind.is_empty() {
            cx.enqueue(owner, Work::LeftBehind(cleanup.left_behind), Vec::new());
        }
        if !vanished.is_empty() {
            cx.enqueue(owner, Work::Reap(vanished), Vec::new());
        }
        for pid in pids {
            // An owner that asked for the rollback is about to sync anyway.
            self.alert(cx, pid, pid != owner || cause != Cause::Owner);
        }
        self.settle(cx, suspects);
    }

    /// Everything that depends on `start`, widened to places that processes can go back to.
    pub fn undone_with(&self, start: SegId, mode: Mode) -> FxHashSet<SegId> {
        let mut dead = FxHashSet::default();
        let mut stack = vec![start];
        while let Some(id) = stack.pop() {
            let Some(seg) = self.segs.get(&id).filter(|_| dead.insert(id)) else { continue };
            stack.extend(seg.outs.iter().filter(|edge| edge.causal).map(|edge| edge.seg));
            if !seg.resumable && (id != start || mode == Mode::Resume) {
                stack.extend(self.fallback(id, &dead));
            }
        }
        dead
    }

    /// Where a process goes for want of the restore point of `id`. If it has no restore point at
    /// all, the innermost open checkpoint fails.
    fn fallback(&self, id: SegId, dead: &FxHashSet<SegId>) -> Option<SegId> {
        let member = self.members.get(&id.pid)?;
        let previous = member.before(id).filter(|previous| !dead.contains(previous))?;
        let can_resume = || member.segs.iter().take_while(|seg| **seg < id).any(|seg| self.is_resumable(*seg));
        (!self.starts_open_check(id) || can_resume()).then_some(previous)
    }

    fn earliest(&self, pid: Pid, dead: &FxHashSet<SegId>) -> Option<SegId> {
        self.members.get(&pid)?.segs.iter().rev().take_while(|seg| dead.contains(seg)).last().copied()
    }

    /// The witnesses whose segments may have been speculative only by way of `dead`.
    fn shaken_witnesses(&self, dead: &FxHashSet<SegId>) -> Vec<CheckId> {
        let survivors = dead
            .iter()
            .filter_map(|id| self.segs.get(id))
            .flat_map(|seg| &seg.outs)
            .filter(|edge| !edge.causal && !dead.contains(&edge.seg));
        let mut witnesses: Vec<_> =
            survivors.filter_map(|edge| self.segs.get(&edge.seg)).map(|seg| seg.witness).collect();
        witnesses.sort_unstable();
        witnesses.dedup();
        witnesses
    }

    /// Records that a process has to go back to `first`. True if its spawn is undone.
    fn order_back(&mut self, first: SegId, dead: &FxHashSet<SegId>, cause: Cause, mode: Mode) -> bool {
        let (Some(seg), Some(member)) = (self.segs.get(&first), self.members.get_mut(&first.pid)) else { return false };
        member.process.fall_behind(first.serial);
        let rewind = member.rewind.get_or_insert_with(|| Box::new(Rewind::new(seg.point)));
        rewind.point = seg.point;
        rewind.cause = cause;
        rewind.keeps_point = false;
        rewind.vanish = matches!(seg.origin, Origin::Spawn(parent) if dead.contains(&parent));
        let resumes = mode == Mode::Resume && seg.resumable;
        if resumes {
            rewind.resume = Some(seg.point);
        }
        let fails = cause != Cause::Owner && !(resumes && cause.is_transient());
        let failure = Failure { cause, check: seg.check() };
        // Past a check that is undone, there is nobody left to hear that it failed.
        rewind.failure = (fails && (!resumes || seg.check().is_some())).then_some(failure);
        rewind.vanish
    }

    /// Has the dependents that are resumed wait for the rollback's laggards. The owner waits for more.
    fn hold_back(&self, pids: &[Pid], dead: &FxHashSet<SegId>, owner: Pid, cause: Cause) {
        // An owner that has run into a limit may well be stuck, and bystanders are to be rid of it.
        let is_awaited = |pid| pid != owner || cause == Cause::Owner || cause.is_transient();
        let (mut all, mut resumed) = (Vec::new(), Vec::new());
        for &pid in pids.iter().filter(|pid| !pid.is_proxy()) {
            let Some((member, rewind)) = self.members.get(&pid).and_then(|m| Some((m, m.rewind.as_ref()?))) else {
                continue;
            };
            if rewind.vanish {
                all.push(Laggard::Vanishing(pid));
                continue;
            }
            let undone = member.segs.iter().rev().take_while(|id| dead.contains(id));
            if is_awaited(pid) && undone.filter_map(|id| self.segs.get(id)).any(|seg| seg.shared_effects) {
                all.push(Laggard::Restoring(pid));
            }
            if pid != owner && rewind.resume.is_some() {
                resumed.push(&member.process);
            }
        }
        if !all.is_empty() {
            let laggards = Laggards::new(all);
            resumed.into_iter().for_each(|process| process.laggards.lock().push(laggards.clone()));
        }
    }

    /// Takes back the events of one segment, newest first.
    fn reverse(
        &mut self,
        cx: &Context<'_, T>,
        id: SegId,
        seg: Segment<T>,
        dead: &FxHashSet<SegId>,
        out: &mut Cleanup<T>,
    ) {
        if let Some(undone) = &seg.undone {
            undone.store(true, Release);
        }
        for event in seg.events.into_iter().rev() {
            match event.step {
                Step::Send { to, id } => drop(self.withdraw(cx, to, id)),
                Step::Hold { message: Some(_), .. } => cx.count(Counter::Held, -1),
                Step::Receive(post_id, post) if !dead.contains(&post.from) => {
                    let Some(member) = self.members.get_mut(&id.pid) else { continue };
                    let receipt = if self.segs.contains_key(&post.from) {
                        member.put(&cx.registry.counters, post_id, post);
                        Receipt::Speculative(post_id)
                    } else {
                        Receipt::Stable(post_id)
                    };
                    if let Some(rewind) = &mut member.rewind {
                        rewind.receipts.push(receipt);
                    }
                }
                // It must not restore a link to a process that is about to be killed.
                Step::Observe(ended)
                    if self.members.get(&ended).and_then(|m| m.rewind.as_ref()).is_some_and(|r| r.vanish) =>
                {
                    if let Some(rewind) = self.members.get_mut(&id.pid).and_then(|member| member.rewind.as_mut()) {
                        rewind.vanished.push(ended);
                    }
                }
                Step::Commit(check) => out.reopened.push(check),
                Step::Hook(Hook::Rollback, hook) => out.hooks.push((event.time, id.pid, hook)),
                Step::Irreversible(action) => out.left_behind.push(action),
                _ => {}
            }
        }
    }

    fn reopen(&mut self, id: CheckId) {
        if let Some(check) = self.checks.get_mut(&id)
            && let Some(owner) = self.members.get_mut(&check.start.pid)
        {
            check.checkpoint.set_status(Status::Open);
            owner.open += 1;
            self.next_audit = self.next_audit.min(self.clock);
        }
    }

    fn alert(&mut self, cx: &Context<'_, T>, pid: Pid, wake: bool) {
        self.unblock(pid);
        self.touch(pid);
        let Some(member) = self.members.get_mut(&pid) else { return };
        cx.look_after(&member.process);
        member.ended = None;
        member.asked.clear();
        if wake {
            member.process.wake(cx.host, None);
        } else {
            member.process.set_news(true);
        }
    }
}
