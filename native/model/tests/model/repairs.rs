//! Each test runs one derivation under the literal rule, where it goes wrong, and under the repair.
//! Repair 6 is about Erlang's syntax, and is in `test/rewind_paper_tests.erl`. Repair 7 is with the examples.

use crate::*;
use Op::*;

const ALL: Repairs = Repairs::ALL;
const ECHO: &[Op] = &[Receive(None), Send(0, 1)];

/// The literal rules leave the rollback unfinished; the repaired ones put everyone back at the start.
fn sticks(program: &Program, literal: Repairs, schedule: &[usize]) {
    assert_eq!(run(program, literal, schedule).err(), Some(Stuck));
    let system = run(program, ALL, schedule).unwrap();
    assert_eq!(system.sta(), System::new(program, ALL).sta());
}

#[test]
fn repair_1_the_receive_that_forces_a_checkpoint_must_be_logged() {
    let program = program(&[&[Check(0), Send(1, 0), Restart(0)], ECHO]);
    sticks(&program, Repairs { log_forcing_receive: false, ..ALL }, &[0, 0, 1, 0]);
}

#[test]
fn repair_2_undoing_a_receive_must_keep_the_checkpoints_that_were_there_before() {
    let program = program(&[&[Check(0), Send(1, 0), Receive(None), Restart(0)], ECHO]);
    sticks(&program, Repairs { remove_only_introduced: false, ..ALL }, &[0, 0, 1, 1, 0, 0]);
}

#[test]
fn repair_2_undoing_a_send_must_find_the_message_by_its_tag() {
    let program = program(&[&[Receive(None), Check(0), Send(1, 1), Restart(0)], &[Check(0), Send(0, 0), Commit(0)]]);
    let schedule = [1, 1, 0, 0, 0, 1, 0];
    assert_eq!(run(&program, Repairs { match_by_identity: false, ..ALL }, &schedule).err(), Some(Stuck));
    let system = run(&program, ALL, &schedule).unwrap();
    assert_eq!((pcs(&system), floating(&system)), (vec![1, 3], vec![]));
}

#[test]
fn repair_2_undoing_a_spawn_must_find_the_child_by_its_pid() {
    let parent = [Check(0), Check(1), Spawn(1), Commit(1), Restart(0)];
    let program = Program { roots: 1, ..program(&[&parent, &[]]) };
    sticks(&program, Repairs { match_by_identity: false, ..ALL }, &[0; 5]);
}

#[test]
fn repair_3_a_reply_must_not_delay_the_commit_for_ever() {
    let program = program(&[&[Check(0), Send(1, 0), Receive(None), Commit(0)], ECHO]);
    let schedule = [0, 0, 1, 1, 0, 0];
    let literal = run(&program, Repairs { last_unsettled: false, ..ALL }, &schedule).unwrap();
    assert_eq!((delayed(&literal), active(&literal)), (vec![1, 0], vec![0, 1]));
    let repaired = run(&program, ALL, &schedule).unwrap();
    assert_eq!((delayed(&repaired), active(&repaired)), (vec![0, 0], vec![0, 0]));
}

#[test]
fn repair_3_a_settled_inner_checkpoint_must_not_delay_the_outer_for_ever() {
    let program = program(&[&[Check(0), Check(1), Commit(1), Commit(0)]]);
    assert_eq!(delayed(&run(&program, Repairs { last_unsettled: false, ..ALL }, &[0; 4]).unwrap()), [1]);
    assert_eq!(delayed(&run(&program, ALL, &[0; 4]).unwrap()), [0]);
}

#[test]
fn repair_4_commits_that_wait_only_for_each_other_must_settle_together() {
    let side = |other| [Check(0), Send(other, 0), Receive(None), Commit(0)];
    let program = program(&[&side(1), &side(0)]);
    let schedule = [0, 0, 1, 1, 0, 1, 0, 1];
    assert_eq!(delayed(&run(&program, Repairs { settle_cycles: false, ..ALL }, &schedule).unwrap()), [1, 1]);
    assert_eq!(delayed(&run(&program, ALL, &schedule[..7]).unwrap()), [1, 0]);
    let repaired = run(&program, ALL, &schedule).unwrap();
    assert_eq!((delayed(&repaired), active(&repaired)), (vec![0, 0], vec![0, 0]));
}

#[test]
fn repair_5_a_receiver_must_not_acquire_a_settled_checkpoint() {
    let program = program(&[&[Check(0), Send(1, 0), Commit(0)], &[Receive(None)]]);
    let schedule = [0, 0, 0, 1];
    assert_eq!(active(&run(&program, Repairs { ignore_settled: false, ..ALL }, &schedule).unwrap()), [0, 1]);
    assert_eq!(active(&run(&program, ALL, &schedule).unwrap()), [0, 0]);
}
