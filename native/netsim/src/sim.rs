//! One run: a program, a seeded schedule and its faults.

use crate::actor::{Actor, Life, Stage, engine_pid};
use crate::net::Net;
use crate::oracle::judge;
use fastrand::Rng;
use rewind_core::cluster::CarrierTask;
use rewind_core::{Stats, Status};
use rewind_model::{Pid, Program};
use std::collections::BTreeMap;

/// A run that takes longer counts as a livelock.
const STEPS: usize = 20_000;
/// How many patrols with nothing happening show that nothing will.
const QUIET: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Crash(usize),
    /// The node is started again at once, with no processes.
    Restart(usize),
    /// The connection drops, and can be made again at once.
    Disconnect(usize, usize),
    /// The two stay apart until nothing else can happen.
    Partition(usize, usize),
    Isolate(usize),
    /// Of the process that runs this script from the start.
    Kill(usize),
}

impl Fault {
    pub fn all(nodes: usize, roots: usize) -> Vec<Fault> {
        let single = (0..nodes).flat_map(|n| [Fault::Crash(n), Fault::Restart(n), Fault::Isolate(n)]);
        let pairs =
            (0..nodes).flat_map(|b| (0..b).flat_map(move |a| [Fault::Disconnect(a, b), Fault::Partition(a, b)]));
        single.chain(pairs).chain((0..roots).map(Fault::Kill)).collect()
    }
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub steps: usize,
    /// Of the checkpoints, in the order of their checks.
    pub statuses: Vec<Status>,
    /// Where each of the first processes was in its script at the first fault.
    pub progress: Vec<usize>,
    pub doubted: bool,
    pub decided_by_hand: bool,
}

pub struct Sim<'a> {
    stage: Stage<'a>,
    actors: BTreeMap<Pid, Actor>,
    faults: Vec<(usize, Fault)>,
    step: usize,
    has_crashed: bool,
    outcome: Outcome,
}

impl<'a> Sim<'a> {
    /// Script `n` runs on node `n % nodes`. Each fault comes before the step with its number.
    pub fn new(program: &'a Program, nodes: usize, seed: u64, faults: &[(usize, Fault)]) -> Self {
        let net = Net::new(nodes);
        let homes: BTreeMap<_, _> = program.initial().map(|(pid, state)| (pid, state.script % nodes)).collect();
        let actors =
            program.initial().map(|(pid, state)| (pid, Actor::new(&net, pid, homes[&pid], state, Life::Running)));
        let (actors, rng) = (actors.collect(), Rng::with_seed(seed));
        let (checkpoints, born, joins) = (Vec::new(), Vec::new(), [None, Some(4)][seed as usize % 2]);
        let stage =
            Stage { program, net, rng, clock: 0, rollbacks_left: program.restarts, checkpoints, homes, born, joins };
        Sim { stage, actors, faults: faults.to_vec(), step: 0, has_crashed: false, outcome: Outcome::default() }
    }

    pub fn run(mut self) -> Result<Outcome, String> {
        self.quiesce()?;
        self.outcome.steps = self.step;
        let lossless = self.outcome.progress.is_empty();
        self.faults.clear();
        self.stage.net.partitioned.clear();
        let running: Vec<usize> =
            (0..self.stage.net.nodes.len()).filter(|n| !self.stage.net.nodes[*n].crashed).collect();
        for (a, b) in running.iter().flat_map(|b| running.iter().filter(move |a| *a < b).map(move |a| (*a, *b))) {
            self.stage.net.dial(a, b);
        }
        self.quiesce()?;
        // Only a crash may leave a doubt for good. The operator decides on one node, and the others ask.
        while let Some(&node) =
            running.iter().find(|n| self.has_crashed && self.stage.net.nodes[**n].engine.cluster().in_doubt() > 0)
        {
            let ops = self.stage.net.nodes[node].ops();
            let decided: usize =
                (0..self.stage.net.nodes.len()).map(|lost| ops.cluster().resolve(&lost.to_string(), false)).sum();
            assert!(decided > 0);
            self.outcome.decided_by_hand = true;
            self.quiesce()?;
        }
        for &node in &running {
            let engine = &self.stage.net.nodes[node].engine;
            let Stats { checkpoints, events, held, .. } = engine.stats();
            // A record of a commit is kept for as long as a crashed node might ask.
            let records = if self.has_crashed { 0 } else { engine.cluster().records() };
            if (checkpoints, events, held, records, engine.cluster().in_doubt()) != (0, 0, 0, 0, 0) {
                return Err(format!("node {node} is not at rest: {:?}, {records} records", engine.stats()));
            }
        }
        let is_stuck = |actor: &Actor| actor.life == Life::Running && self.stage.program.step(&actor.state).is_some();
        if let Some((pid, _)) = self.actors.iter().find(|(_, actor)| is_stuck(actor)) {
            return Err(format!("{pid:?} is stuck"));
        }
        judge(self.stage.program, &self.stage.net, &self.actors, lossless)?;
        self.outcome.statuses = self.stage.checkpoints.iter().map(|checkpoint| checkpoint.status()).collect();
        Ok(self.outcome)
    }

    /// Runs until patrols bring about nothing more. A receive times out when nothing else can move.
    fn quiesce(&mut self) -> Result<(), String> {
        let mut quiet = 0;
        while quiet < QUIET {
            if self.step > STEPS {
                return Err("it does not come to rest".to_owned());
            }
            let before = self.activity();
            while (self.advance() || !self.stage.net.events().is_empty()) && self.step <= STEPS {}
            let pids: Vec<Pid> = self.actors.keys().copied().collect();
            let timed_out = pids.into_iter().any(|pid| self.turn(pid, true));
            (0..self.stage.net.nodes.len()).for_each(|node| self.stage.net.patrol(node));
            quiet = if timed_out || self.activity() != before { 0 } else { quiet + 1 };
        }
        Ok(())
    }

    fn activity(&self) -> Vec<(Stats, usize)> {
        self.stage.net.nodes.iter().map(|node| (node.engine.stats(), node.engine.cluster().in_doubt())).collect()
    }

    /// One step of the network or of a process, if there is any.
    fn advance(&mut self) -> bool {
        while let Some(index) = self.faults.iter().position(|(step, _)| *step == self.step) {
            let (_, fault) = self.faults.remove(index);
            self.inject(fault);
        }
        let (events, pids) = (self.stage.net.events(), self.actors.keys().copied().collect::<Vec<_>>());
        let mut choices: Vec<usize> = (0..events.len() + pids.len()).collect();
        self.stage.rng.shuffle(&mut choices);
        let moved = choices.into_iter().any(|choice| match events.get(choice) {
            Some(event) => {
                self.stage.net.perform(*event);
                true
            }
            None => self.turn(pids[choice - events.len()], false),
        });
        for task in std::mem::take(&mut self.stage.net.tasks) {
            if let CarrierTask::Start(child, _, point) = task
                && let Some(actor) = self.actors.values_mut().find(|a| a.process.pid == child && a.life == Life::Unborn)
            {
                actor.life = Life::Running;
                actor.points.extend(point.map(|point| (point, 0)));
            }
        }
        if moved && self.stage.rng.u8(..24) == 0 {
            self.stage.net.patrol(self.stage.rng.usize(..self.stage.net.nodes.len()));
        }
        self.outcome.doubted |= self.stage.net.nodes.iter().any(|node| node.engine.cluster().in_doubt() > 0);
        self.step += usize::from(moved);
        moved
    }

    fn turn(&mut self, pid: Pid, impatient: bool) -> bool {
        let actor = self.actors.get_mut(&pid).filter(|actor| actor.life == Life::Running);
        let moved = actor.is_some_and(|actor| actor.turn(&mut self.stage, impatient));
        self.actors.extend(self.stage.born.drain(..));
        moved
    }

    fn inject(&mut self, fault: Fault) {
        if self.outcome.progress.is_empty() {
            self.outcome.progress = self.actors.values().map(|actor| actor.state.pc).collect();
        }
        let net = &mut self.stage.net;
        let nodes = net.nodes.len();
        let mut part = |a: usize, b: usize| {
            net.cut(a, b);
            net.partitioned.insert((a.min(b), a.max(b)));
        };
        match fault {
            Fault::Partition(a, b) => part(a, b),
            Fault::Isolate(a) => (0..nodes).for_each(|b| part(a, b)),
            Fault::Disconnect(a, b) => net.cut(a, b),
            Fault::Crash(node) | Fault::Restart(node) => {
                net.crash(node);
                self.has_crashed = true;
                self.actors.values_mut().filter(|actor| actor.node == node).for_each(|actor| actor.life = Life::Dead);
                if fault == Fault::Restart(node) {
                    net.restart(node);
                    let gone = self.actors.values().filter(|actor| actor.node == node);
                    net.nodes[node].dead.borrow_mut().extend(gone.map(|actor| actor.process.pid));
                }
            }
            Fault::Kill(script) => {
                let pid = Pid(script as u32);
                if let Some(actor) = self.actors.get_mut(&pid).filter(|actor| actor.life == Life::Running) {
                    actor.life = Life::Dead;
                    net.nodes[actor.node].dead.borrow_mut().insert(engine_pid(pid));
                    net.nodes[actor.node].ops().gone(engine_pid(pid));
                    net.do_jobs(actor.node);
                }
            }
        }
    }
}
