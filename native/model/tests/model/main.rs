mod carry_on;
mod examples;
mod repairs;
mod theorems;

use rewind_model::rollback::{Repairs, Stuck, System};
use rewind_model::{Op, Pid, Program};

/// A program whose scripts all run from the start, with one restart to spend.
fn program(scripts: &[&[Op]]) -> Program {
    Program { roots: scripts.len(), scripts: scripts.iter().map(|ops| ops.to_vec()).collect(), restarts: 1 }
}

fn pid(system: &System, script: usize) -> Pid {
    *system.processes.iter().find(|(_, process)| process.state.script == script).expect("the script runs").0
}

/// Lets the scripts in `schedule` take one step each, in turn.
fn resume(system: &mut System, schedule: &[usize]) -> Result<(), Stuck> {
    schedule.iter().try_for_each(|&script| system.advance(system.moves(pid(system, script))[0]).map(drop))
}

fn run<'a>(program: &'a Program, repairs: Repairs, schedule: &[usize]) -> Result<System<'a>, Stuck> {
    let mut system = System::new(program, repairs);
    resume(&mut system, schedule).map(|()| system)
}

fn pcs(system: &System) -> Vec<usize> {
    system.processes.values().map(|process| process.state.pc).collect()
}

/// The size of each process's C.
fn active(system: &System) -> Vec<usize> {
    system.processes.values().map(|process| process.active.len()).collect()
}

/// The size of each process's D.
fn delayed(system: &System) -> Vec<usize> {
    system.processes.values().map(|process| process.delayed.len()).collect()
}

fn floating(system: &System) -> Vec<u8> {
    system.messages.values().map(|message| message.value.label).collect()
}
