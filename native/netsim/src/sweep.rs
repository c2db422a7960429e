//! Generated programs, each run without a fault and then with one at every step.

use crate::{Fault, Sim};
use fastrand::Rng;
use rewind_core::{Cause, Status};
use rewind_model::{Op, generate};
use std::ops::Range;

/// How often the runs came to the cases that matter.
#[derive(Debug, Default)]
pub struct Coverage {
    pub runs: usize,
    pub settled: usize,
    pub nodedown: usize,
    pub doubted: usize,
    pub decided_by_hand: usize,
}

pub fn sweep(seeds: Range<u64>) -> Result<Coverage, String> {
    let mut coverage = Coverage::default();
    for seed in seeds {
        let mut rng = Rng::with_seed(seed);
        let program = generate::program(&mut rng, &[Op::Commit, Op::Commit, Op::Commit, Op::Restart, Op::Rollback]);
        let nodes = rng.usize(2..=4);
        let mut run = |faults: &[(usize, Fault)]| {
            let outcome = Sim::new(&program, nodes, seed, faults).run();
            let outcome =
                outcome.map_err(|fault| format!("seed {seed}, {nodes} nodes, {faults:?}: {fault}\n{program:?}"))?;
            let count = |status| outcome.statuses.iter().filter(|other| **other == status).count();
            coverage.runs += 1;
            coverage.settled += count(Status::Settled);
            coverage.nodedown += count(Status::RolledBack(Cause::Nodedown));
            coverage.doubted += usize::from(outcome.doubted);
            coverage.decided_by_hand += usize::from(outcome.decided_by_hand);
            Ok::<_, String>(outcome.steps)
        };
        let all = Fault::all(nodes, program.roots);
        for step in 0..run(&[])? {
            let mut faults = vec![(step, all[rng.usize(..all.len())])];
            if rng.u8(..4) == 0 {
                faults.push((step + rng.usize(..20), all[rng.usize(..all.len())]));
            }
            run(&faults)?;
        }
    }
    Ok(coverage)
}
