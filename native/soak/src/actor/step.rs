//! Running a script on the engine, one operation at a time.

use super::{Actor, Deed};
use crate::world::{Letter, REMOTE, Term, World, engine_pid};
use crate::{Act, Verdict};
use rewind_core::{Error, Intent, Mode, Options, Place, PostId, Route, Taken};
use rewind_model::local::{Action, matchrec};
use rewind_model::rollback::Move;
use rewind_model::{Pid, Tag, Tau, Value};

pub enum Outcome {
    /// It has ended, has nothing to receive, or has to wait.
    Blocked,
    /// What it knew was out of date, which only another thread can bring about.
    Stale,
    Moved(Move),
    Spawned(Box<Actor>),
    RolledBack(Tau),
}

/// `None` if the process was stable.
fn if_speculative<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    result.map(Some).or_else(|error| if error == Error::Stable { Ok(None) } else { Err(error) })
}

impl Actor {
    /// Takes the next step of its script in the way that `act` says.
    pub fn step(&mut self, world: &World, act: Act) -> Verdict<Outcome> {
        match self.attempt(world, act) {
            Ok(outcome @ Outcome::RolledBack(_)) => self.sync(world).map(|()| outcome),
            Ok(outcome) => Ok(outcome),
            Err(Error::Rewound) => Ok(Outcome::Stale),
            Err(error) => Err(format!("{:?} got {error:?} at operation {}", self.pid, self.state.pc)),
        }
    }

    /// The oldest message of each sender that the receive matches.
    pub(crate) fn candidates(&self, world: &World, pattern: Option<u8>) -> Vec<(Letter, Option<PostId>)> {
        let mut senders = std::collections::BTreeSet::new();
        let mut waiting = self.waiting(world);
        waiting.retain(|(letter, _)| matchrec(pattern, &letter.value) && senders.insert(letter.from));
        waiting
    }

    fn attempt(&mut self, world: &World, act: Act) -> Result<Outcome, Error> {
        let Some((action, mut next)) = world.program.step(&self.state) else { return Ok(Outcome::Blocked) };
        let mut outcome = Outcome::Moved(Move::Step(self.pid));
        let can_restart = world.shared().restarts > 0;
        match action {
            Action::Rec(pattern) if act != Act::TimeOut => {
                let Some(letter) = self.receive(world, pattern, act)? else { return Ok(Outcome::Blocked) };
                next = next.bind_message(&letter.value);
                outcome = Outcome::Moved(Move::Receive(self.pid, letter.tag));
            }
            Action::Seq | Action::Rec(_) => drop(self.record(world, Deed::Local, None)),
            Action::Send(to, value) => self.send(world, to, value)?,
            Action::Spawn(script) => {
                let pid = Pid(world.fresh());
                let (parent, start) = next.bind_child(script, pid);
                let point = if_speculative(world.ops().spawned(&self.handle, engine_pid(pid)))?.flatten();
                let mut child = Actor::new(world, pid, start);
                let spawn = self.record(world, Deed::Local, None);
                child.parent = Some(spawn);
                child.record(world, Deed::Start(spawn), point);
                (next, outcome) = (parent, Outcome::Spawned(Box::new(child)));
            }
            Action::Check(variable) => {
                let tau = Tau(world.fresh());
                let checkpoint = world.engine.checkpoint(&self.handle, Options::default());
                let point = world.ops().check(&checkpoint, Term::Checkpoint(tau))?;
                world.shared().checkpoints.insert(tau, checkpoint);
                self.record(world, Deed::Check(tau), Some(point));
                next = next.bind_checkpoint(variable, tau);
            }
            Action::Restart(tau) if can_restart => {
                match world.ops().rollback(&self.handle, &world.checkpoint(tau), Mode::Resume) {
                    Err(Error::NotResumable) if self.snapshots.values().any(|s| s.state.is_none()) => {
                        return Ok(Outcome::Blocked);
                    }
                    result => result?,
                }
                let mut shared = world.shared();
                shared.restarts = shared.restarts.saturating_sub(1);
                outcome = Outcome::RolledBack(tau);
            }
            Action::Rollback(tau) => {
                let mode = if act == Act::Report { Mode::Report } else { Mode::CarryOn };
                world.ops().rollback(&self.handle, &world.checkpoint(tau), mode)?;
                outcome = Outcome::RolledBack(tau);
            }
            Action::Commit(tau) | Action::Restart(tau) => self.commit(world, tau)?,
        }
        self.state = next;
        Ok(outcome)
    }

    pub(crate) fn commit(&mut self, world: &World, tau: Tau) -> Result<(), Error> {
        world.ops().commit(&self.handle, &world.checkpoint(tau))?;
        self.record(world, Deed::Commit(tau), None);
        Ok(())
    }

    fn send(&mut self, world: &World, to: Pid, value: Value) -> Result<(), Error> {
        let to = if to == Pid::OUTSIDER && world.remote && value.label == 0 { REMOTE } else { to };
        let letter = Letter { tag: Tag(world.fresh()), from: self.pid, to, value };
        let body = Term::Letter(letter);
        let held = match to {
            REMOTE => world.ops().hold(&self.handle, 0, body),
            _ => world.ops().post(&self.handle, engine_pid(to), Route::Direct, Intent::Tell, body).map(drop),
        };
        if if_speculative(held)?.is_none() {
            world.send_bare(letter);
        }
        self.record(world, Deed::Send(to, letter.tag), None);
        Ok(())
    }

    fn receive(&mut self, world: &World, pattern: Option<u8>, act: Act) -> Result<Option<Letter>, Error> {
        let candidates = self.candidates(world, pattern);
        let pick = if let Act::Step(pick) = act { pick.into() } else { 0 };
        let Some(&(letter, post)) = candidates.iter().cycle().nth(pick) else { return Ok(None) };
        let mut point = None;
        if let Some(id) = post {
            let place = if act == Act::Join { Place::NotResumable } else { Place::Resumable };
            // The candidates allow for the real mailbox already, which is all that a retry asks.
            let take = || world.ops().take(&self.handle, id, place);
            match take().and_then(|taken| if taken == Taken::Retry { take() } else { Ok(taken) })? {
                Taken::Done(new) => point = new,
                Taken::Wait(_) if act == Act::Join => return Ok(None),
                _ => return Err(Error::Rewound),
            }
            self.view.remove(&id);
        } else {
            if_speculative(world.ops().receive_bare(&self.handle))?;
            self.returned.retain(|other| other.tag != letter.tag);
            world.shared().mailboxes.entry(self.pid).or_default().retain(|other| other.tag != letter.tag);
        }
        self.record(world, Deed::Receive(letter, post), point);
        Ok(Some(letter))
    }
}
