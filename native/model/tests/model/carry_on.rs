use crate::*;
use Op::*;

#[test]
fn the_owner_carries_on_with_its_variables_and_the_others_go_back() {
    let program = program(&[&[Check(0), Send(1, 0), Receive(None), Rollback(0)], &[Receive(None), Send(0, 1)]]);
    let system = run(&program, Repairs::ALL, &[0, 0, 1, 1, 0, 0]).unwrap();
    assert_eq!((pcs(&system), floating(&system), active(&system)), (vec![4, 0], vec![], vec![0, 0]));
    let seen: Vec<_> = system.processes.values().map(|process| process.state.seen != 0).collect();
    assert_eq!(seen, [true, false]);
}

#[test]
fn later_checkpoints_are_closed_and_commits_of_earlier_ones_stand() {
    let program = program(&[&[Check(0), Emit(7), Check(1), Check(2), Commit(0), Emit(8), Rollback(1)]]);
    let system = run(&program, Repairs::ALL, &[0; 7]).unwrap();
    assert_eq!((floating(&system), system.unsettled.len()), (vec![7], 0));
    assert_eq!(system.processes[&Pid(0)].state.checkpoints, [None; 4]);
}

#[test]
fn the_owner_keeps_depending_on_what_it_saw() {
    let owner = [Seq, Check(0), Receive(None), Rollback(0), Emit(9)];
    let schedule = [1, 1, 0, 0, 0, 0, 0, 1];

    let undone = program(&[&owner, &[Check(0), Send(0, 0), Rollback(0)]]);
    let system = run(&undone, Repairs::ALL, &schedule).unwrap();
    assert_eq!((pcs(&system), floating(&system)), (vec![1, 3], vec![]));

    let committed = program(&[&owner, &[Check(0), Send(0, 0), Commit(0)]]);
    let system = run(&committed, Repairs::ALL, &schedule).unwrap();
    assert_eq!((pcs(&system), floating(&system), active(&system)), (vec![5, 3], vec![0, 9], vec![0, 0]));
}

#[test]
fn the_owner_depends_on_a_checkpoint_that_its_rollback_reopens() {
    let program = program(&[
        &[Check(0), Send(1, 0), Receive(None), Rollback(0)],
        &[Check(0), Receive(None), Commit(0), Send(0, 1)],
    ]);
    let system = run(&program, Repairs::ALL, &[1, 0, 0, 1, 1, 1, 0, 0]).unwrap();
    assert_eq!((pcs(&system), active(&system), delayed(&system)), (vec![4, 1], vec![1, 1], vec![0, 0]));
}
