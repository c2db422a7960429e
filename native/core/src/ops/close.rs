//! Opening and closing checkpoints, and leaving the frames that restore points need.

use super::engine::Ops;
use crate::base::{Cause, CheckId, Counter, Error, Mode, Pid, Point, SegId, Status};
use crate::state::{Check, Checkpoint, Delay, Direction, Group, LARGE, Origin, Process, Step, Through};
use smallvec::SmallVec;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Committed {
    /// The owner is stable, and a sync would tell it nothing more.
    Synced,
    /// The owner is stable.
    Stable,
    Speculative,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Left {
    Done,
    /// Nothing could take the process back from there: it blocks until this segment is stable.
    Wait(SegId),
}

impl<T> Ops<'_, T> {
    /// Opens the checkpoint at a new restore point. `handle` stands for it in [`Ops::active`].
    pub fn check(&self, checkpoint: &Arc<Checkpoint<T>>, handle: T) -> Result<Point, Error> {
        let (id, pid) = (checkpoint.id, checkpoint.owner());
        self.in_any_group(&checkpoint.owner, |group| {
            group.enter(self, pid)?.open += 1;
            let start = group.start_segment(pid, Origin::Check(id), None).ok_or(Error::Stable)?;
            let is_witness = group.segs.get(&start).is_some_and(|seg| seg.witness == id);
            let witnessed = is_witness.then_some(start).into_iter().collect();
            let check = Check {
                checkpoint: checkpoint.clone(),
                handle,
                start,
                witnessed,
                delay: Delay::new(id),
                setbacks: Default::default(),
            };
            group.checks.insert(id, check);
            group.serializes |= checkpoint.options.serializable;
            group.next_audit = group.next_audit.min(group.clock.saturating_add(checkpoint.options.max_events));
            group.log(self, start, Step::Check(id));
            self.registry.checkpoints.insert(id, checkpoint.clone());
            self.count(Counter::Checks, 1);
            if checkpoint.options.attempt > 1 {
                self.begin_turn(checkpoint);
            }
            self.keep_patrolling();
            Ok(Point(start.serial))
        })
    }

    pub fn commit(&self, process: &Process<T>, checkpoint: &Checkpoint<T>) -> Result<Committed, Error> {
        let id = checkpoint.id;
        self.as_owner(process, checkpoint, |group, _| {
            let serializing_is_heavy = || checkpoint.options.serializable && group.may_conflict(process.pid, id);
            self.afford(|| group.is_large() && (group.vouches_for_much(id) || serializing_is_heavy()))?;
            let chain = group.head_of_long_chain(id);
            self.afford(|| group.is_large() && chain.is_some())?;
            if checkpoint.is_overdue() {
                group.fail(self, id, Cause::Timeout);
            }
            group.note_unnoticed_deaths(self, id);
            if checkpoint.options.serializable && group.checks.len() > 1 {
                group.enter(self, process.pid)?;
                group.serialize(self, id);
            }
            let owner = group.enter(self, process.pid)?;
            let top = owner.top().ok_or(Error::Closed)?;
            owner.open -= 1;
            checkpoint.set_status(Status::Delayed);
            if let Some(check) = group.checks.get_mut(&id) {
                check.delay = Delay::new(CheckId(self.registry.last_check.load(Acquire)));
            }
            group.log_commit(self, top, id);
            let mut suspects = SmallVec::new();
            group.suspect(id, &mut suspects);
            group.settle(self, suspects);
            Ok(match group.members.get(&process.pid) {
                Some(owner) if owner.top().is_some() => {
                    // The owner hears of it as of any rollback that follows its commit.
                    if let Some(head) = chain {
                        group.review_chain(self, head);
                    }
                    Committed::Speculative
                }
                Some(owner) if owner.is_idle() && !process.is_relaying() && !process.expects_mail() => {
                    process.set_news(false);
                    Committed::Synced
                }
                _ => Committed::Stable,
            })
        })
    }

    /// Undoes everything since the check. The owner syncs next.
    pub fn rollback(&self, process: &Process<T>, checkpoint: &Checkpoint<T>, mode: Mode) -> Result<(), Error> {
        self.as_owner(process, checkpoint, |group, start| {
            if mode == Mode::Resume && !group.is_resumable(start) {
                return Err(Error::NotResumable);
            }
            self.afford(|| group.is_large() && group.reaches_far(start))?;
            group.undo_from(self, start, Cause::Owner, mode);
            Ok(())
        })
    }

    /// Rolls back the checkpoints that the process has left open, and says whether there were
    /// any. It syncs next.
    pub fn abandon(&self, process: &Process<T>) -> Result<bool, Error> {
        self.in_group(process, |group| {
            if group.enter(self, process.pid)?.open == 0 {
                return Ok(false);
            }
            self.afford(|| group.is_large())?;
            let first =
                group.segments_since(process.pid, Point(0)).into_iter().rfind(|id| group.starts_open_check(*id));
            let check = first.and_then(|id| group.segs.get(&id)?.check());
            if let Some(check) = check {
                group.undo(self, check, Cause::Owner, Mode::CarryOn);
            }
            Ok(check.is_some())
        })
    }

    /// The process is about to leave the frames of its restore points from `point` on. They join
    /// the stretch before them, if there is one.
    pub fn leave(&self, process: &Process<T>, point: Point) -> Result<Left, Error> {
        let pid = process.pid;
        self.in_group(process, |group| {
            let member = group.enter(self, pid)?;
            let (Some(&first), Some(top), open) = (member.segs.front(), member.top(), member.open) else {
                return Ok(Left::Done);
            };
            if group.segs.get(&first).is_some_and(|seg| !seg.resumable || seg.point >= point) {
                if open == 0 {
                    return Ok(Left::Wait(top));
                }
                if !group.starts_open_check(first) {
                    self.afford(|| group.is_large())?;
                    // A process never waits on its own open checkpoint.
                    if group.open_upstream(first).iter().all(|check| check.start.pid != pid) {
                        return Ok(Left::Wait(first));
                    }
                }
            }
            if let Some(sealed) = group.sealed_before(pid, point) {
                return Ok(Left::Wait(sealed));
            }
            group.fold(pid, point);
            Ok(Left::Done)
        })
    }

    /// Runs `step`, with the checkpoint's first segment, if the process may close it.
    fn as_owner<R>(
        &self,
        process: &Process<T>,
        checkpoint: &Checkpoint<T>,
        step: impl FnOnce(&mut Group<T>, SegId) -> Result<R, Error>,
    ) -> Result<R, Error> {
        if checkpoint.owner() != process.pid {
            return Err(Error::NotOwner);
        }
        let result = self.in_group(process, |group| {
            group.enter(self, process.pid)?;
            let check = group.checks.get(&checkpoint.id).filter(|_| checkpoint.is_open());
            let start = check.ok_or(Error::Closed)?.start;
            step(group, start)
        });
        result.map_err(|error| if error == Error::Stable { Error::Closed } else { error })
    }
}

impl<T> Group<T> {
    /// A segment without a restore point needs the one before it to stay undoable.
    fn fold(&mut self, pid: Pid, point: Point) {
        for id in self.segments_since(pid, point) {
            let was_resumable = self.segs.get_mut(&id).is_some_and(|seg| std::mem::take(&mut seg.resumable));
            if was_resumable && let Some(previous) = self.members.get(&pid).and_then(|member| member.before(id)) {
                self.link(id, previous, false);
            }
        }
    }

    /// Whether committing the checkpoint is heavy, found without doing heavy work.
    fn vouches_for_much(&self, id: CheckId) -> bool {
        let witnessed = self.checks.get(&id).map_or(&[][..], |check| &check.witnessed);
        witnessed.len() > LARGE || witnessed.iter().map(|seg| self.weight(*seg)).sum::<usize>() > LARGE
    }

    fn weight(&self, id: SegId) -> usize {
        self.segs.get(&id).map_or(0, |seg| 1 + seg.events.len() / 4)
    }

    /// Whether undoing `start` is heavy, found without doing heavy work.
    fn reaches_far(&self, start: SegId) -> bool {
        let mut weight = self.weight(start);
        weight > LARGE || {
            self.reach_within([start], Direction::Down, Through::Causal, |_, edge| {
                weight += self.weight(edge.seg);
                weight <= LARGE
            });
            weight > LARGE
        }
    }

    /// A sealed segment that the process would come to rely on by giving up its restore points
    /// from `point` on.
    fn sealed_before(&self, pid: Pid, point: Point) -> Option<SegId> {
        self.remote.as_ref()?;
        let member = self.members.get(&pid)?;
        let given_up = self.segments_since(pid, point).into_iter().filter(|id| self.is_resumable(*id));
        given_up.filter_map(|id| member.before(id)).find(|previous| self.is_sealed(*previous))
    }
}
