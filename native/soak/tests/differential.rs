use rewind_model::{Op, Op::*, Program};
use rewind_soak::{Act, Case, Coverage, Turn, explore, run, shrink, small_programs, soak};

#[test]
fn generated_cases_pass_every_judge() {
    let coverage = soak(1, 10_000).unwrap_or_else(|failure| panic!("{failure}"));
    let Coverage { model_rollbacks, ledger_rollbacks, reopened, vanished, kills, .. } = coverage;
    assert!([model_rollbacks, ledger_rollbacks, reopened, vanished, kills].iter().all(|n| *n > 500), "{coverage:?}");
}

/// `rewind-soak --exhaustive` runs them all. The stride shares no factor with the family's loops.
#[test]
fn a_sample_of_small_programs_passes_in_every_interleaving() {
    let mut coverage = Coverage::default();
    for program in small_programs().iter().step_by(13) {
        explore(program, &mut coverage).unwrap_or_else(|failure| panic!("{failure}"));
    }
    assert!(coverage.model_rollbacks > 1_000 && coverage.reopened > 100, "{coverage:?}");
}

#[test]
fn exploring_visits_each_interleaving_once() {
    let program = Program { roots: 3, scripts: vec![vec![Seq, Seq]; 3], restarts: 0 };
    let mut coverage = Coverage::default();
    explore(&program, &mut coverage).unwrap();
    assert_eq!(coverage.cases, 6 * 5 * 4 * 3 * 2 / (2 * 2 * 2));
}

#[test]
fn shrinking_keeps_only_what_the_failure_needs() {
    let fails_if_a_spawn_is_undone = |case: &Case| {
        let mut coverage = Coverage::default();
        run(case, &mut coverage).unwrap();
        if coverage.vanished > 0 { Err("vanished".to_string()) } else { Ok(()) }
    };
    let case = (0..).map(Case::generate).find(|case| fails_if_a_spawn_is_undone(case).is_err()).unwrap();
    let (small, fault) = shrink(case.clone(), String::new(), fails_if_a_spawn_is_undone);
    assert_eq!(fault, "vanished");
    assert!(case.schedule.len() > 20 && small.schedule.len() <= 6, "{small}");
}

fn passes(roots: usize, scripts: &[&[Op]], schedule: &[(usize, Act)], lazy: bool) {
    let program = Program { roots, scripts: scripts.iter().map(|ops| ops.to_vec()).collect(), restarts: 1 };
    let schedule = schedule.iter().map(|&(script, act)| Turn { script, act }).collect();
    assert_eq!(run(&Case { program, schedule, lazy }, &mut Coverage::default()), Ok(()));
}

/// A plain turn.
const fn go(script: usize) -> (usize, Act) {
    (script, Act::Step(0))
}

#[test]
fn a_withdrawn_post_leaves_the_view_even_if_its_receiver_left_the_group_in_between() {
    passes(2, &[&[Check(0), Send(1, 0), Restart(0)], &[]], &[0, 0, 1, 0, 0, 0].map(go), true);
}

#[test]
fn a_child_that_a_join_sent_back_to_its_start_still_vanishes_with_its_spawn() {
    let parent = [Check(0), Spawn(1), Check(1), Send(1, 0), Rollback(1), Rollback(0)];
    passes(1, &[&parent, &[Receive(None)]], &[go(0), go(0), go(0), go(0), (1, Act::Join), go(0), go(0)], false);
}

#[test]
fn a_killed_child_loses_its_own_checkpoint_even_if_its_parent_has_joined_it() {
    let scripts: [&[Op]; 2] = [&[Check(0), Spawn(1), Receive(None)], &[Check(0), Send(0, 0)]];
    passes(1, &scripts, &[go(0), go(0), go(1), go(1), (0, Act::Join), (1, Act::Kill)], false);
}

#[test]
fn a_killed_child_loses_a_later_checkpoint_that_delays_the_one_it_was_spawned_under() {
    let parent = [Check(0), Spawn(1), Check(1), Send(1, 0), Commit(0), Rollback(1)];
    let schedule = [go(0), go(0), go(0), go(0), go(0), go(1), (1, Act::Kill), go(0)];
    passes(1, &[&parent, &[Receive(None)]], &schedule, false);
}

#[test]
fn a_killed_child_loses_its_own_checkpoint_once_another_loss_has_reopened_it() {
    let scripts: [&[Op]; 2] = [&[Check(0), Spawn(1), Check(1), Send(1, 0)], &[Check(0), Receive(None), Commit(0)]];
    passes(1, &scripts, &[go(0), go(0), go(0), go(0), go(1), go(1), go(1), (1, Act::Kill)], false);
}

#[test]
fn a_kill_loses_a_checkpoint_that_reaches_its_victim_only_through_a_left_frame() {
    let relay = [Receive(None), Send(3, 0), Receive(None)];
    let scripts: [&[Op]; 4] = [&[Check(0), Send(2, 0), Commit(0)], &[Check(0), Send(2, 1)], &relay, &[Receive(None)]];
    let before = [go(0), go(0), go(2), go(2), go(3), go(1), go(1), go(2)];
    passes(4, &scripts, &[&before[..], &[(2, Act::Leave(1)), go(0), (3, Act::Kill)]].concat(), false);
}

#[test]
fn a_killed_child_whose_spawn_is_stable_loses_a_checkpoint_behind_a_left_frame() {
    let commits = [Check(0), Send(3, 0), Commit(0)];
    let relay = [Receive(None), Spawn(4), Receive(None), Send(4, 0), Receive(None)];
    let scripts: [&[Op]; 5] = [&commits, &commits, &[Check(0), Send(3, 1)], &relay, &[Receive(None)]];
    let (spawning, relaying) = ([0, 0, 3, 3].map(go), [go(1), go(1), go(3), go(3), (4, Act::Join)]);
    let ending = [go(2), go(2), go(3), (3, Act::Leave(1)), go(0), go(1), (4, Act::Kill)];
    passes(4, &scripts, &[&spawning[..], &relaying, &ending].concat(), false);
}
