//! A test case: a program and a schedule.

use fastrand::Rng;
use rewind_model::{Op, Program, generate};
use std::fmt;

/// What a process does with its turn. An act that does not fit its next operation is a plain step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    /// At a receive, the number picks the sender.
    Step(u8),
    TimeOut,
    /// Receives at a place that is not resumable.
    Join,
    /// Rolls back as a transaction that has raised does.
    Report,
    /// The checkpoint in this variable times out.
    Expire(u8),
    /// Leaves the frames of this many restore points.
    Leave(u8),
    Kill,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    /// The newest process that runs this script has the turn.
    pub script: usize,
    pub act: Act,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Case {
    pub program: Program,
    pub schedule: Vec<Turn>,
    /// Processes sync only in their own turn, so that rollbacks pile up unheard.
    pub lazy: bool,
}

impl Case {
    /// Half of the cases keep to what the model has. The others mix in some of the remaining acts.
    pub fn generate(seed: u64) -> Case {
        let rng = &mut Rng::with_seed(seed);
        let program = generate::program(rng, &[Op::Commit, Op::Commit, Op::Restart, Op::Rollback]);
        let departs = rng.bool();
        let [joins, expiries, leaves, kills] = [1, 2, 3, 3].map(|odds| departs && rng.u8(..odds) == 0);
        let turns = 3 * program.scripts.iter().map(Vec::len).sum::<usize>();
        let mut turn = || {
            let act = match rng.u8(..100) {
                0..8 => Act::TimeOut,
                8..30 if joins => Act::Join,
                30..45 if departs => Act::Report,
                45..49 if expiries => Act::Expire(rng.u8(..2)),
                49..57 if leaves => Act::Leave(rng.u8(1..=2)),
                57..59 if kills => Act::Kill,
                _ => Act::Step(rng.u8(..3)),
            };
            Turn { script: rng.usize(..program.scripts.len()), act }
        };
        let schedule = (0..turns).map(|_| turn()).collect();
        Case { program, schedule, lazy: rng.u8(..3) == 0 }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Program { roots, scripts, restarts } = &self.program;
        writeln!(f, "roots: {roots}, restarts: {restarts}, lazy: {}", self.lazy)?;
        for (index, ops) in scripts.iter().enumerate() {
            writeln!(f, "script {index}: {ops:?}")?;
        }
        let turns: Vec<_> = self.schedule.iter().map(|turn| (turn.script, turn.act)).collect();
        write!(f, "schedule: {turns:?}")
    }
}
