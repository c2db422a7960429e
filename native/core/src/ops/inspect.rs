//! Looking at unsettled checkpoints.

use super::engine::Ops;
use crate::base::{CheckId, Error, Pid, Route, SegId};
use crate::state::{Check, Checkpoint, Direction, Group, Hook, Process, Step, Through};
use rustc_hash::FxHashSet;

pub struct Info<B> {
    pub handle: B,
    /// The processes that a rollback would take back, the owner among them.
    pub participants: Vec<Pid>,
    /// The other checkpoints that could undo some of its owner's steps under it.
    pub depends_on: Vec<B>,
    /// How many of its messages nobody has consumed.
    pub held: usize,
    pub irreversible: Vec<B>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Happening<B> {
    Check(B),
    Commit(B),
    /// To something that is not a local process, if `None`.
    Send(Option<Pid>),
    /// Of a stable message, if `None`.
    Receive(Option<Pid>),
    Observe(Pid),
    Spawn(Pid),
    Hook(Hook),
    Effect,
    Irreversible(B),
    End,
}

#[derive(Debug, PartialEq, Eq)]
pub struct HistoryEvent<B> {
    pub pid: Pid,
    pub what: Happening<B>,
}

/// In each of these, `copy` turns a term of the engine's into the caller's own.
impl<T> Ops<'_, T> {
    /// The checkpoints that could undo the present state of the process, oldest first.
    pub fn active<B>(&self, process: &Process<T>, copy: impl Fn(&T) -> B) -> Result<Vec<B>, Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            self.afford(|| group.is_large())?;
            Ok(group.threats(top).into_iter().map(|check| copy(&check.handle)).collect())
        })
    }

    /// Fails with `Closed` once the checkpoint has settled or been rolled back.
    pub fn info<B>(&self, checkpoint: &Checkpoint<T>, copy: impl Fn(&T) -> B) -> Result<Info<B>, Error> {
        self.inspect(checkpoint, |group, check, segs| {
            let mut participants: Vec<Pid> = segs.iter().map(|seg| seg.pid).collect();
            participants.sort_unstable();
            participants.dedup();
            let commit = group.segs.get(&check.start).and_then(|seg| {
                seg.ins
                    .iter()
                    .rev()
                    .find(|edge| !edge.causal && group.commits_in(edge.seg, checkpoint.id))
                    .map(|edge| edge.seg)
            });
            let last = if checkpoint.is_open() { group.top(check.start.pid) } else { commit };
            let threats = group.threats(last.unwrap_or(check.start)).into_iter();
            let depends_on =
                threats.filter(|other| other.start != check.start).map(|other| copy(&other.handle)).collect();
            let mut info =
                Info { handle: copy(&check.handle), participants, depends_on, held: 0, irreversible: Vec::new() };
            for (_, step) in group.steps(segs) {
                match step {
                    Step::Send { to, id } => {
                        let post = group.members.get(to).and_then(|receiver| receiver.inbox.get(id));
                        info.held += usize::from(post.is_some_and(|post| post.route != Route::Notice));
                    }
                    Step::Hold { message: Some(_), .. } => info.held += 1,
                    Step::Irreversible(action) => info.irreversible.push(copy(action)),
                    _ => {}
                }
            }
            info
        })
    }

    /// The steps that a rollback would undo, oldest first.
    pub fn history<B>(
        &self,
        checkpoint: &Checkpoint<T>,
        copy: impl Fn(&T) -> B,
    ) -> Result<Vec<HistoryEvent<B>>, Error> {
        self.inspect(checkpoint, |group, _, segs| {
            let handle = |id: &CheckId| group.checks.get(id).map(|check| copy(&check.handle));
            let events = group.steps(segs).into_iter().filter_map(|(pid, step)| {
                let what = match step {
                    Step::Check(id) => Happening::Check(handle(id)?),
                    Step::Commit(id) => Happening::Commit(handle(id)?),
                    Step::Send { to, .. } => Happening::Send(Some(*to)),
                    Step::Hold { .. } => Happening::Send(None),
                    Step::Receive(_, post) => Happening::Receive(Some(post.from.pid)),
                    Step::Answered(from) => Happening::Receive(Some(*from)),
                    Step::ReceiveBare => Happening::Receive(None),
                    Step::Observe(pid) => Happening::Observe(*pid),
                    Step::Spawn(pid) => Happening::Spawn(*pid),
                    Step::Hook(when, _) => Happening::Hook(*when),
                    Step::Effect => Happening::Effect,
                    Step::Irreversible(action) => Happening::Irreversible(copy(action)),
                    Step::End => Happening::End,
                };
                Some(HistoryEvent { pid, what })
            });
            events.collect()
        })
    }

    fn inspect<R>(
        &self,
        checkpoint: &Checkpoint<T>,
        look: impl FnOnce(&Group<T>, &Check<T>, &FxHashSet<SegId>) -> R,
    ) -> Result<R, Error> {
        let result = self.in_group(&checkpoint.owner, |group| {
            let check = group.checks.get(&checkpoint.id).ok_or(Error::Closed)?;
            self.afford(|| group.is_large())?;
            Ok(look(group, check, &group.reach(check.start, Direction::Down, Through::Causal)))
        });
        result.map_err(|error| if error == Error::Stable { Error::Closed } else { error })
    }
}

impl<T> Group<T> {
    /// The checkpoints above `id` that are open, or whose commit can be undone without their check.
    fn threats(&self, id: SegId) -> Vec<&Check<T>> {
        let mut checks = self.checks_in(&self.reach(id, Direction::Up, Through::Causal));
        checks.retain(|check| {
            check.checkpoint.is_open() || {
                let before = self.reach(check.start, Direction::Up, Through::Causal);
                self.open_upstream(check.start).iter().any(|other| !before.contains(&other.start))
            }
        });
        checks
    }

    fn commits_in(&self, seg: SegId, check: CheckId) -> bool {
        self.segs
            .get(&seg)
            .is_some_and(|seg| seg.events.iter().any(|event| matches!(event.step, Step::Commit(id) if id == check)))
    }

    fn steps(&self, segs: &FxHashSet<SegId>) -> Vec<(Pid, &Step<T>)> {
        let events = segs.iter().filter_map(|id| Some((id.pid, self.segs.get(id)?)));
        let mut events: Vec<_> =
            events.flat_map(|(pid, seg)| seg.events.iter().map(move |event| (pid, event))).collect();
        events.sort_unstable_by_key(|(_, event)| event.time);
        events.into_iter().map(|(pid, event)| (pid, &event.step)).collect()
    }
}
