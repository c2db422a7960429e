//! The paper's examples. Scripts 0, 1 and 2 are its p1, p2 and p3, and label n is its vn.

use crate::*;
use Op::*;

fn example(p1: &[Op]) -> Program {
    let rec = |label| Receive(Some(label));
    let p2 = [Spawn(2), rec(1), Send(2, 2), rec(3), rec(4), rec(5), Send(2, 6), rec(7)];
    let p3 = [rec(2), Send(1, 4), rec(6), Send(1, 7)];
    Program { roots: 1, ..program(&[p1, &p2, &p3]) }
}

fn checkpointed(commit: usize, restart: usize) -> Program {
    example(&[Spawn(1), Send(1, 1), Check(0), Send(1, 3), Check(1), Send(1, 5), Commit(commit), Restart(restart)])
}

/// Examples 2 and 3 up to p3's receipt of v6, in the order of the paper's diagram.
const UP_TO_V6: [usize; 16] = [0, 1, 0, 1, 1, 2, 0, 0, 1, 2, 1, 0, 0, 1, 1, 2];

#[test]
fn example_1_runs_to_its_end_under_the_standard_semantics_and_records_nothing() {
    let program = example(&[Spawn(1), Send(1, 1), Send(1, 3), Send(1, 5)]);
    let mut system = System::new(&program, Repairs::ALL);
    for script in [0, 1, 0, 1, 1, 2, 0, 1, 2, 1, 0, 1, 1, 2, 2, 1] {
        let before = system.sta();
        resume(&mut system, &[script]).unwrap();
        assert!(before.steps_to(&system.sta()));
    }
    assert_eq!((pcs(&system), floating(&system)), (vec![4, 8, 4], vec![]));
    assert!(system.processes.values().all(|process| process.history.is_empty()));
}

#[test]
fn example_2_spreads_both_checkpoints_and_the_commit() {
    let program = checkpointed(1, 0);
    let mut system = run(&program, Repairs::ALL, &UP_TO_V6).unwrap();
    assert_eq!(active(&system), [2, 2, 2]);
    resume(&mut system, &[0]).unwrap();
    assert_eq!((active(&system), delayed(&system)), (vec![1, 1, 1], vec![0, 0, 0]));
}

#[test]
fn repair_7_the_message_that_survives_example_2_is_v4() {
    let program = checkpointed(1, 0);
    let mut system = run(&program, Repairs::ALL, &UP_TO_V6).unwrap();
    resume(&mut system, &[0, 0]).unwrap();
    let next: Vec<_> = system.processes.values().map(|p| program.scripts[p.state.script][p.state.pc]).collect();
    assert_eq!(next, [Check(0), Receive(Some(3)), Receive(Some(6))]);
    assert_eq!((floating(&system), active(&system)), (vec![4], vec![0, 0, 0]));
    assert_eq!(system.moves(pid(&system, 2)), [], "p3 cannot get as far as sending v7");
}

#[test]
fn example_3_delays_the_commit_and_the_rollback_reopens_it() {
    let program = checkpointed(0, 1);
    let mut system = run(&program, Repairs::ALL, &UP_TO_V6).unwrap();
    let tau1 = *system.unsettled.first().unwrap();
    resume(&mut system, &[0]).unwrap();
    assert_eq!(system.processes[&Pid(0)].delayed[&tau1].dependents, [pid(&system, 1)].into());
    assert_eq!(active(&system), [1, 2, 2]);

    resume(&mut system, &[0]).unwrap();
    assert_eq!(system.processes[&Pid(0)].active, [tau1].into());
    assert_eq!((pcs(&system), delayed(&system), floating(&system)), (vec![4, 5, 2], vec![0, 0, 0], vec![]));
}

#[test]
fn case_star_keeps_the_first_checkpoint_alive_in_the_receiver() {
    let program = program(&[&[Check(0), Send(1, 0), Check(1), Commit(0), Restart(1)], &[Receive(None)]]);
    let mut system = run(&program, Repairs::ALL, &[0, 0, 1, 0, 0, 0]).unwrap();
    assert_eq!((pcs(&system), active(&system)), (vec![2, 1], vec![1, 1]));
    resume(&mut system, &[0, 0, 0]).unwrap();
    assert_eq!((active(&system), system.unsettled.len()), (vec![0, 0], 0));
}

#[test]
fn case_star_also_arises_from_a_forced_checkpoint() {
    let program = program(&[
        &[Check(0), Send(1, 0), Receive(None), Commit(0)],
        &[Receive(None)],
        &[Check(0), Send(0, 1), Restart(0)],
    ]);
    let mut system = run(&program, Repairs::ALL, &[0, 0, 1, 2, 2, 0, 0]).unwrap();
    assert_eq!(delayed(&system), [1, 0, 0]);
    resume(&mut system, &[2]).unwrap();
    assert_eq!((pcs(&system), active(&system), delayed(&system)), (vec![2, 1, 0], vec![1, 1, 0], vec![0, 0, 0]));
}
