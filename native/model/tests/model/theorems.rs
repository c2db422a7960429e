//! The paper's results, on generated derivations. Receives take any matching message, and the
//! backward steps of different processes and the rule *Delay* come in any order.

use fastrand::Rng;
use rewind_model::generate::{self, Closer};
use rewind_model::rollback::{Label, Move, Repairs, System};
use rewind_model::{Op, Pid, standard};
use std::collections::BTreeMap;

const DERIVATIONS: u64 = 1_000;
const FORWARD: &[Closer] = &[Op::Commit];
const PAPER: &[Closer] = &[Op::Commit, Op::Restart];

#[derive(Clone, Copy, Debug)]
enum Rule {
    Forward(Pid, Label),
    Backward(Pid, Label),
    Delay,
}

fn random_move(system: &System, rng: &mut Rng) -> Option<Move> {
    let running: Vec<_> = system.processes.keys().copied().filter(|&p| system.local(p).is_some()).collect();
    let moves: Vec<_> = running.iter().flat_map(|&p| system.moves(p)).collect();
    rng.choice(moves).or_else(|| rng.choice(running).map(Move::Step))
}

fn random_step(system: &mut System, rng: &mut Rng) -> Option<Rule> {
    let mut undoing = system.undoing();
    if !undoing.is_empty() {
        rng.shuffle(&mut undoing);
        let step = undoing.into_iter().find_map(|p| Some(Rule::Backward(p, system.backward(p)?)));
        return Some(step.expect("a rollback never sticks"));
    }
    match random_move(system, rng) {
        Some(_) if rng.bool() && system.delay() => Some(Rule::Delay),
        Some(choice @ (Move::Step(p) | Move::Receive(p, _))) => Some(Rule::Forward(p, system.forward(choice))),
        None => system.delay().then_some(Rule::Delay),
    }
}

/// Calls `property` with each generated derivation, as its steps `(S, rule, S')`.
fn derivations(closers: &[Closer], mut property: impl FnMut(u64, &[(&System, Rule, &System)])) {
    for seed in 0..DERIVATIONS {
        let mut rng = Rng::with_seed(seed);
        let program = generate::program(&mut rng, closers);
        let mut system = System::new(&program, Repairs::ALL);
        let (mut systems, mut rules) = (vec![system.clone()], Vec::new());
        while let Some(rule) = random_step(&mut system, &mut rng) {
            rules.push(rule);
            systems.push(system.clone());
        }
        let steps: Vec<_> = systems.windows(2).zip(rules).map(|(pair, rule)| (&pair[0], rule, &pair[1])).collect();
        property(seed, &steps);
    }
}

fn is_standard(before: &System, after: &System) -> bool {
    let (before, after) = (before.sta(), after.sta());
    before == after || before.steps_to(&after)
}

#[test]
fn theorem_1_every_step_is_standard_or_reversible() {
    let mut only_reversible = 0;
    derivations(PAPER, |seed, steps| {
        for (before, rule, after) in steps.iter().filter(|(before, _, after)| !is_standard(before, after)) {
            assert!(before.rev().steps_to(&after.rev()), "seed {seed}: {rule:?}");
            only_reversible += 1;
        }
    });
    assert!(only_reversible > DERIVATIONS);
}

#[test]
fn theorem_2_forward_derivations_are_standard() {
    derivations(FORWARD, |seed, steps| {
        for (before, rule, after) in steps {
            assert!(is_standard(before, after), "seed {seed}: {rule:?}");
        }
    });
}

#[test]
fn lemma_1_a_checkpoint_is_active_all_the_way_from_a_check_to_its_rollback() {
    let mut rollbacks = 0;
    derivations(PAPER, |seed, steps| {
        for (i, step) in steps.iter().enumerate() {
            let Rule::Forward(p, Label::Restart(tau)) = step.1 else {
                continue;
            };
            let is_check = |rule| matches!(rule, Rule::Forward(q, Label::Check(t)) if (q, t) == (p, tau));
            let j = steps[..i].iter().position(|step| is_check(step.1)).expect("the check came first");
            assert!(steps[j..i].iter().all(|step| !step.2.processes[&p].active.is_empty()), "seed {seed}");
            rollbacks += 1;
        }
    });
    assert!(rollbacks > DERIVATIONS);
}

/// Stronger than the theorems, which look at one step at a time.
#[test]
fn the_steps_that_survive_are_a_standard_derivation_of_the_final_system() {
    derivations(PAPER, |seed, steps| {
        let (mut surviving, mut messages) = (Vec::new(), BTreeMap::new());
        for (before, rule, after) in steps {
            messages.extend(after.messages.iter().map(|(&tag, m)| (tag, (m.from, m.to, m.value))));
            match *rule {
                _ if before.sta() == after.sta() => {}
                Rule::Forward(p, label) => surviving.push((p, label)),
                Rule::Backward(p, label) => {
                    let newest = surviving.iter().rposition(|step| step.0 == p).expect("a step to undo");
                    assert_eq!(surviving.remove(newest).1, label, "seed {seed}");
                }
                Rule::Delay => panic!("seed {seed}: Delay changed the standard projection"),
            }
        }
        let last = steps.last().expect("scripts are not empty").2;
        let replayed = surviving.iter().try_fold(standard::System::new(last.program), |s, &(p, label)| match label {
            Label::Send(_) => s.send(p),
            Label::Rec(tag) => s.receive(&messages[&tag]),
            Label::Spawn(child) => s.spawn(p, child),
            _ => s.seq(p),
        });
        assert_eq!(replayed, Some(last.sta()), "seed {seed}");
    });
}

#[test]
fn nobody_depends_on_a_finished_checkpoint_and_all_of_them_finish() {
    for seed in 0..10 * DERIVATIONS {
        let mut rng = Rng::with_seed(seed);
        let program = generate::program(&mut rng, &[Op::Commit, Op::Restart, Op::Rollback]);
        let mut system = System::new(&program, Repairs::ALL);
        while let Some(choice) = random_move(&system, &mut rng) {
            assert!(system.advance(choice).is_ok(), "seed {seed}");
            assert!(system.processes.values().all(|p| p.active.is_subset(&system.unsettled)), "seed {seed}");
        }
        assert!(system.unsettled.is_empty(), "seed {seed}");
    }
}
