//! Running one case, on one thread, before the judges.

use crate::actor::{Actor, Outcome};
use crate::audit::{audit, quiesce, wind_down};
use crate::ledger::Ledger;
use crate::world::{Fate, StepId, World};
use crate::{Act, Case, Failure, Turn, Verdict, paper};
use rewind_core::Cause;
use rewind_model::local::Action;
use rewind_model::rollback::{Move, Repairs, System};
use rewind_model::{Program, Tau};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// What the cases reached, so that a generator that reaches nothing does not pass unnoticed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    pub cases: u64,
    pub steps: u64,
    /// Rollbacks that each oracle judged.
    pub model_rollbacks: u64,
    pub ledger_rollbacks: u64,
    /// Checkpoints that a rollback took from delayed to open, in the model.
    pub reopened: u64,
    pub vanished: u64,
    /// Kills of a speculative process.
    pub kills: u64,
}

pub(crate) struct Sim<'a> {
    world: World,
    actors: Vec<Actor>,
    lazy: bool,
    /// How many checkpoints had ended at the last audit.
    ended: u64,
    model: Option<System<'a>>,
    ledger: Option<Ledger>,
    /// For each killed process, its spawn and the steps that its death left speculative.
    bereaved: Vec<(Option<StepId>, Vec<StepId>)>,
    coverage: &'a mut Coverage,
}

impl<'a> Sim<'a> {
    pub fn new(program: &'a Program, lazy: bool, coverage: &'a mut Coverage) -> Self {
        let world = World::new(program.clone(), true);
        let (actors, model) = (Actor::roots(&world), Some(System::new(program, Repairs::ALL)));
        Sim {
            world,
            actors,
            lazy,
            ended: 0,
            model,
            ledger: (!lazy).then(Ledger::default),
            bereaved: Vec::new(),
            coverage,
        }
    }

    /// The plain steps that can be taken now.
    pub fn enabled(&self) -> Vec<Turn> {
        let turns = |actor: &Actor| {
            let choices = match self.world.program.step(&actor.state) {
                Some((Action::Rec(pattern), _)) => actor.candidates(&self.world, pattern).len(),
                step => step.iter().len(),
            };
            let script = actor.state.script;
            (0..choices).map(move |pick| Turn { script, act: Act::Step(pick as u8) })
        };
        self.actors.iter().filter(|actor| actor.is_alive()).flat_map(turns).collect()
    }

    pub fn turn(&mut self, turn: Turn) -> Verdict {
        let runs = |actor: &Actor| actor.is_alive() && actor.state.script == turn.script;
        let Some(index) = self.actors.iter().rposition(runs) else { return Ok(()) };
        let (world, actor) = (&self.world, &mut self.actors[index]);
        if turn.act == Act::Kill {
            return self.kill(index);
        }
        actor.catch_up(world)?;
        let pid = actor.pid;
        match turn.act {
            _ if !actor.is_alive() => {}
            Act::Leave(count) => {
                actor.leave(world, count.into());
                (self.model, self.ledger) = (None, None);
            }
            Act::Expire(variable) => {
                let Some(tau) = actor.state.checkpoints[usize::from(variable)] else { return Ok(()) };
                let expired = world.ops().expire(&world.checkpoint(tau), Cause::Timeout);
                ensure!(expired.is_ok(), "the timeout of {tau:?} gave {expired:?}");
                self.model = None;
                self.rolled_back(tau);
            }
            act => match actor.step(world, act)? {
                Outcome::Blocked if !self.lazy => return Ok(()),
                Outcome::Blocked => {}
                Outcome::Stale => return Err(format!("{pid:?} was not told that it is out of date")),
                Outcome::Moved(choice) => self.follow(choice, act == Act::Join && choice != Move::Step(pid))?,
                Outcome::Spawned(child) => {
                    self.actors.push(*child);
                    self.follow(Move::Step(pid), false)?;
                }
                Outcome::RolledBack(tau) => {
                    self.follow(Move::Step(pid), act == Act::Report)?;
                    self.rolled_back(tau);
                }
            },
        }
        self.judge()
    }

    /// Has the model take the step too, or dismisses it if the step departs from the paper.
    fn follow(&mut self, choice: Move, departs: bool) -> Verdict {
        self.coverage.steps += 1;
        self.model.take_if(|_| departs);
        let Some(model) = &mut self.model else { return Ok(()) };
        let delayed: Vec<Tau> = model.processes.values().flat_map(|p| p.delayed.keys().copied()).collect();
        model.advance(choice).map_err(|_| "the model is stuck")?;
        let is_open = |tau: &&Tau| model.processes.values().any(|p| p.state.checkpoints.contains(&Some(**tau)));
        self.coverage.reopened += delayed.iter().filter(is_open).count() as u64;
        Ok(())
    }

    fn rolled_back(&mut self, tau: Tau) {
        self.coverage.model_rollbacks += u64::from(self.model.is_some());
        if let Some(ledger) = &mut self.ledger {
            self.coverage.ledger_rollbacks += 1;
            ledger.roll_back(tau);
        }
    }

    fn kill(&mut self, index: usize) -> Verdict {
        let (world, victim) = (&self.world, &mut self.actors[index]);
        let speculative = |victim: &Actor| -> Vec<StepId> {
            let shared = world.shared();
            victim.journal.iter().map(|entry| entry.id).filter(|id| shared.fates[*id] == Fate::Speculative).collect()
        };
        self.coverage.kills += u64::from(!speculative(victim).is_empty());
        victim.kill(world);
        world.work()?;
        let (spawn, left) = (victim.parent, speculative(victim));
        let is_spawned_under = spawn.is_some_and(|spawn| world.shared().fates[spawn] == Fate::Speculative);
        ensure!(left.is_empty() || is_spawned_under, "the killed {:?} is still speculative", victim.pid);
        self.bereaved.push((spawn, left));
        self.model = None;
        if let Some(ledger) = self.ledger.take() {
            ledger.judge_kill(victim.pid, spawn, &world.shared().fates)?;
        }
        self.judge()
    }

    fn judge(&mut self) -> Verdict {
        if self.lazy {
            self.world.work()?;
        } else {
            quiesce(&self.world, &mut self.actors)?;
        }
        if let Some(model) = &self.model {
            paper::compare(model, &self.world, &self.actors)?;
        }
        if let Some(ledger) = &mut self.ledger {
            for actor in &self.actors {
                actor.journal.last().into_iter().for_each(|entry| ledger.record(actor.pid, entry));
            }
            ledger.compare(&self.world.shared().fates)?;
        }
        // Fates change only when a checkpoint ends.
        let stats = self.world.engine.stats();
        let ended = stats.settled + stats.rolled_back;
        if !self.lazy && std::mem::replace(&mut self.ended, ended) != ended {
            audit(&self.world, &mut self.actors)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Verdict {
        self.lazy = false;
        self.judge()?;
        self.coverage.cases += 1;
        self.coverage.vanished += self.actors.iter().filter(|a| a.life == crate::actor::Life::Vanished).count() as u64;
        wind_down(&self.world, &mut self.actors)?;
        let fates = &self.world.shared().fates;
        for (spawn, steps) in &self.bereaved {
            let goes_whole = spawn.is_some_and(|spawn| fates[spawn] == Fate::Undone);
            let stands = steps.iter().all(|id| fates[*id] == Fate::Stable);
            ensure!(goes_whole || stands, "a rollback had to take a dead process back, and its spawn stands");
        }
        Ok(())
    }
}

/// A panic, in the engine or in a judge, fails the case like any other fault.
pub(crate) fn guarded(body: impl FnOnce() -> Verdict) -> Verdict {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| Err("panicked".into()))
}

pub fn run(case: &Case, coverage: &mut Coverage) -> Verdict {
    guarded(|| {
        let mut sim = Sim::new(&case.program, case.lazy, coverage);
        case.schedule.iter().try_for_each(|turn| sim.turn(*turn))?;
        sim.finish()
    })
}

/// Runs the first `runs` cases of a seed, and stops at the first failure.
pub fn soak(seed: u64, runs: u64) -> Result<Coverage, Box<Failure>> {
    let (mut seeds, mut coverage) = (fastrand::Rng::with_seed(seed), Coverage::default());
    for number in 1..=runs {
        let case = Case::generate(seeds.u64(..));
        if let Err(fault) = run(&case, &mut coverage) {
            return Err(Failure::shrunk(number, case, fault));
        }
    }
    Ok(coverage)
}
