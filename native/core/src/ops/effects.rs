//! Hooks, changes that a process undoes itself, and actions that nobody can undo.

use super::engine::Ops;
use crate::base::{Counter, Error, Parcel, Pid};
use crate::state::{Check, Direction, Hook, LARGE, Process, Step, Through};

impl<T> Ops<'_, T> {
    pub fn hook(&self, process: &Process<T>, when: Hook, hook: T) -> Result<(), Error> {
        self.step(process, Step::Hook(when, hook)).map(drop)
    }

    /// The process is making a change that it has to undo or finish itself, so it is woken as soon
    /// as its present step is stable or undone. If other processes can see the change, it is `shared`.
    pub fn effect(&self, process: &Process<T>, shared: bool) -> Result<(), Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            group.log(self, top, Step::Effect);
            if let Some(seg) = group.segs.get_mut(&top) {
                seg.effects = true;
                seg.shared_effects |= shared;
            }
            Ok(())
        })
    }

    /// Reports an irreversible action that the process is about to take.
    pub fn irreversible(&self, process: &Process<T>, action: T) -> Result<(), Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            self.afford(|| group.checks.len() > LARGE)?;
            // A nested checkpoint's rule ends with its commit.
            let forbids = |check: &Check<T>| check.checkpoint.options.strict && check.checkpoint.is_open();
            if group.checks.values().any(forbids) {
                self.afford(|| group.is_large())?;
                if group.checks_in(&group.reach(top, Direction::Up, Through::Causal)).into_iter().any(forbids) {
                    return Err(Error::Refused);
                }
            }
            group.log(self, top, Step::Irreversible(action));
            self.count(Counter::Irreversible, 1);
            Ok(())
        })
    }

    /// Gives up the messages that the process has held for an outsider, or for a `destination` of
    /// [`Ops::hold`], so that it can send them ahead of one that it lets through.
    pub fn let_through(
        &self,
        process: &Process<T>,
        target: Option<Pid>,
        destination: Option<u64>,
    ) -> Result<Vec<Parcel<T>>, Error> {
        self.cx.let_through(process, target, destination)
    }
}
