//! The stand-in for the VM: mailboxes, wake-ups, deaths and the workers.

use crate::Verdict;
use rewind_core::{self as core, Checkpoint, Engine, Host, Ops, Parcel, WORKERS, Wake, Work};
use rewind_model::{Pid, Program, Tag, Tau, Value};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

/// An outsider that is no local process, so that what is sent to it goes through a worker.
pub const REMOTE: Pid = Pid(u32::MAX - 1);

#[derive(Clone, Copy, Debug)]
pub struct Letter {
    pub tag: Tag,
    pub from: Pid,
    pub to: Pid,
    pub value: Value,
}

/// Numbers the steps of all actors.
pub type StepId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Speculative,
    Stable,
    Undone,
}

#[derive(Clone, Copy, Debug)]
pub enum Term {
    Letter(Letter),
    /// Every speculative step has a hook for either fate, which is how the engine reports it.
    Hook(Pid, StepId, Fate),
    Checkpoint(Tau),
}

#[derive(Default)]
pub struct Shared {
    pub mailboxes: BTreeMap<Pid, Vec<Letter>>,
    pub fates: Vec<Fate>,
    pub checkpoints: BTreeMap<Tau, Arc<Checkpoint<Term>>>,
    pub dead: BTreeSet<Pid>,
    /// The parked actors, and whether each has been woken.
    pub parked: BTreeMap<Pid, bool>,
    pub restarts: u32,
    summoned: BTreeSet<usize>,
    symbols: u32,
    fault: Option<String>,
}

pub struct World {
    pub(crate) program: Program,
    pub(crate) engine: Engine<Term>,
    /// Whether [`REMOTE`] is in use. It needs [`World::work`] after every step.
    pub(crate) remote: bool,
    /// Never held across a call to the engine, so a model checker need not know of it.
    shared: Mutex<Shared>,
}

pub fn engine_pid(pid: Pid) -> core::Pid {
    core::Pid(pid.0.into())
}

fn model_pid(pid: core::Pid) -> Pid {
    Pid(pid.0 as u32)
}

impl World {
    pub fn new(program: Program, remote: bool) -> Self {
        let shared = Shared { restarts: program.restarts, symbols: program.roots as u32, ..Shared::default() };
        World { program, engine: Engine::default(), remote, shared: Mutex::new(shared) }
    }

    pub fn ops(&self) -> Ops<'_, Term> {
        self.engine.ops(self)
    }

    pub(crate) fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().expect("no actor panics with the lock")
    }

    /// Counts as the model does, so that pids, tags and checkpoints have the same names in both.
    pub(crate) fn fresh(&self) -> u32 {
        let mut shared = self.shared();
        shared.symbols += 1;
        shared.symbols - 1
    }

    pub(crate) fn checkpoint(&self, tau: Tau) -> Arc<Checkpoint<Term>> {
        self.shared().checkpoints[&tau].clone()
    }

    pub(crate) fn send_bare(&self, letter: Letter) {
        self.shared().mailboxes.entry(letter.to).or_default().push(letter);
    }

    /// Does the jobs of every worker that has been summoned.
    pub fn work(&self) -> Verdict {
        let summoned = std::mem::take(&mut self.shared().summoned);
        for worker in summoned {
            while let Ok(Some(job)) = self.engine.next_job(worker, true) {
                match &job.work {
                    Work::Relay(parcels) => parcels.iter().for_each(|parcel| match parcel {
                        Parcel::To(to, term) => self.deliver(*to, term),
                        Parcel::Addressed(term) => self.deliver(engine_pid(REMOTE), term),
                    }),
                    Work::Hooks(hooks) => self.run_hooks(hooks)?,
                    Work::Gone(pid) => self.ops().gone(*pid),
                    Work::Reap(_) | Work::LeftBehind(_) => {}
                }
                self.ops().finish_job(job);
            }
        }
        self.shared().fault.take().map_or(Ok(()), Err)
    }

    fn run_hooks(&self, hooks: &[Term]) -> Verdict {
        let mut shared = self.shared();
        let mut previous = BTreeMap::new();
        for hook in hooks {
            let Term::Hook(pid, step, fate) = *hook else { return Err(format!("{hook:?} was run as a hook")) };
            let before = std::mem::replace(&mut shared.fates[step], fate);
            ensure!(before == Fate::Speculative, "a step of {pid:?} was {before:?}, and is now {fate:?}");
            let in_order = previous.insert(pid, step).is_none_or(|last| (last < step) == (fate == Fate::Stable));
            ensure!(in_order, "the {fate:?} hooks of {pid:?} ran out of order");
        }
        Ok(())
    }

    /// Times out the newest checkpoint, whatever its owner is doing.
    pub fn expire_newest(&self) {
        let newest = self.shared().checkpoints.values().next_back().cloned();
        if let Some(checkpoint) = newest {
            // It fails only if the owner is stable.
            let _ = self.ops().expire(&checkpoint, core::Cause::Timeout);
        }
    }

    pub(crate) fn has_unsummoned_work(&self) -> bool {
        (0..WORKERS).any(|worker| !matches!(self.engine.next_job(worker, true), Ok(None)))
    }
}

impl Host<Term> for World {
    fn wake(&self, pid: core::Pid, _: Wake<'_, Term>) {
        let mut shared = self.shared();
        if shared.parked.insert(model_pid(pid), true) != Some(false) {
            shared.fault = Some(format!("{pid:?} got a wake-up that user code could receive"));
        }
    }

    fn deliver(&self, pid: core::Pid, message: &Term) {
        match *message {
            Term::Letter(letter) if letter.to == model_pid(pid) => self.send_bare(letter),
            _ => self.shared().fault = Some(format!("{message:?} was delivered to {pid:?}")),
        }
    }

    fn watch(&self, pid: core::Pid) -> bool {
        self.alive(pid)
    }

    fn alive(&self, pid: core::Pid) -> bool {
        !self.shared().dead.contains(&model_pid(pid))
    }

    fn summon_worker(&self, worker: usize) {
        self.shared().summoned.insert(worker);
    }

    fn summon_janitor(&self) {}

    fn may_block(&self) -> bool {
        true
    }

    fn describe(&self, pid: core::Pid) -> String {
        format!("{pid:?}")
    }
}
