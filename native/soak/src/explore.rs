//! Every interleaving of small programs.

use crate::sim::{Sim, guarded};
use crate::{Case, Coverage, Failure};
use rewind_model::generate::Closer;
use rewind_model::{Op, Program};

/// Two rollbacks can re-run each other without end, so a schedule is cut off here.
const DEPTH: usize = 14;

/// Programs of three processes and two checkpoints, closed in every way. The third process is a
/// server. The checkpoints have two owners, or one, who closes them in either order.
pub fn small_programs() -> Vec<Program> {
    use Op::*;
    const CLOSERS: [Closer; 3] = [Commit, Restart, Rollback];
    const ANY: Op = Receive(None);
    let bodies = |peer| [[Send(2, 0), ANY], [Send(peer, 0), ANY], [ANY, Send(2, 0)], [Send(2, 0), Emit(1)]];
    let mut programs = Vec::new();
    let mut add = |scripts: [&[Op]; 3]| {
        programs.push(Program { roots: 3, scripts: scripts.map(<[Op]>::to_vec).to_vec(), restarts: 1 });
    };
    for (first, second) in CLOSERS.iter().flat_map(|first| CLOSERS.map(|second| (first, second))) {
        for server in [[ANY, ANY, Send(0, 1)], [ANY, Send(1, 1), ANY]] {
            for [a, b] in bodies(1) {
                for [c, d] in bodies(0) {
                    add([&[Check(0), a, b, first(0)], &[Check(0), c, d, second(0)], &server]);
                }
                for (x, y) in [(0, 1), (1, 0)] {
                    add([&[Check(0), a, Check(1), b, first(x), second(y)], &[ANY, Send(0, 1)], &server]);
                }
            }
        }
    }
    programs
}

/// Runs every schedule of the program in which no receive times out.
pub fn explore(program: &Program, coverage: &mut Coverage) -> Result<(), Box<Failure>> {
    // The choice taken at each step of the last schedule, and how many there were.
    let mut path: Vec<(usize, usize)> = Vec::new();
    loop {
        let mut schedule = Vec::new();
        let verdict = guarded(|| {
            let mut sim = Sim::new(program, false, coverage);
            for depth in 0..DEPTH {
                let enabled = sim.enabled();
                if enabled.is_empty() {
                    break;
                }
                if depth == path.len() {
                    path.push((0, enabled.len()));
                }
                schedule.push(enabled[path[depth].0]);
                sim.turn(schedule[depth])?;
            }
            sim.finish()
        });
        if let Err(fault) = verdict {
            return Err(Failure::shrunk(
                coverage.cases,
                Case { program: program.clone(), schedule, lazy: false },
                fault,
            ));
        }
        while path.pop_if(|(choice, choices)| *choice + 1 == *choices).is_some() {}
        let Some((choice, _)) = path.last_mut() else { return Ok(()) };
        *choice += 1;
    }
}
