//! The engine's locking, with one thread per actor. Under `--cfg shuttle` the threads, locks and
//! atomics are shuttle's, which picks the interleavings and reports a deadlock.

use fastrand::Rng;
use rewind_model::{Op, Op::*, Program};
use rewind_soak::{Act, Actor, Case, Outcome, Verdict, World, audit, wind_down};
#[cfg(shuttle)]
use shuttle::thread;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
#[cfg(not(shuttle))]
use std::thread;
use std::time::Duration;

const ROUNDS: usize = 3;
const TURNS: usize = 8;

/// Runs `scenario` with seeds from 0 up.
fn repeat(scenario: impl Fn(u64) -> Verdict + std::marker::Send + Sync + 'static) {
    let seeds = AtomicU64::new(0);
    let once = move || {
        let seed = seeds.fetch_add(1, Relaxed);
        assert_eq!(scenario(seed), Ok(()), "seed {seed}");
    };
    let runs = std::env::var("RUNS").map(|runs| runs.parse::<usize>().expect("RUNS is a number"));
    #[cfg(not(shuttle))]
    (0..runs.unwrap_or(200)).for_each(|_| once());
    #[cfg(shuttle)]
    {
        use shuttle::scheduler::{PctScheduler, RandomScheduler};
        let (once, half) = (Arc::new(once), runs.unwrap_or(1_000) / 2);
        let again = once.clone();
        let mut config = shuttle::Config::new();
        config.failure_persistence = shuttle::FailurePersistence::None;
        config.silence_warnings = true;
        shuttle::Runner::new(RandomScheduler::new_from_seed(1, half), config.clone()).run(move || once());
        shuttle::Runner::new(PctScheduler::new_from_seed(1, 5, half), config).run(move || again());
    }
}

/// Takes its turns and ends parked, as a process that blocks does. Gives itself and its children.
fn act(world: &World, mut actor: Actor, acts: Vec<Act>) -> Verdict<Vec<Actor>> {
    let mut actors = Vec::new();
    for act in acts {
        actor.catch_up(world)?;
        match act {
            _ if !actor.is_alive() => break,
            Act::Kill => actor.kill(world),
            Act::Leave(count) => actor.leave(world, count.into()),
            Act::Expire(_) => world.expire_newest(),
            _ => match actor.step(world, act)? {
                Outcome::Spawned(child) => actors.push(*child),
                Outcome::Blocked if actor.park(world) => {
                    thread::yield_now();
                    actor.unpark(world)?;
                }
                _ => {}
            },
        }
    }
    while actor.is_alive() && !actor.park(world) {
        actor.catch_up(world)?;
    }
    actors.push(actor);
    Ok(actors)
}

/// A few rounds in which all actors run at once, each followed by an audit.
fn race(program: Program, acts: &[Act], seed: u64) -> Verdict {
    let mut rng = Rng::with_seed(seed);
    let world = Arc::new(World::new(program, false));
    let mut actors = Actor::roots(&world);
    for _ in 0..ROUNDS {
        let start = |actor| {
            let (world, acts) = (world.clone(), (0..TURNS).map(|_| acts[rng.usize(..acts.len())]).collect());
            thread::spawn(move || act(&world, actor, acts))
        };
        let threads: Vec<_> = actors.drain(..).map(start).collect();
        // Workers and the janitor ring processes too, which would hide a lost wake-up.
        if rng.bool() {
            for _ in 0..TURNS {
                world.ops().patrol(Duration::MAX);
                world.work()?;
                thread::yield_now();
            }
        }
        for thread in threads {
            actors.extend(thread.join().expect("no actor panics")?);
        }
        let mut unwoken = Vec::new();
        for actor in actors.iter_mut().filter(|actor| actor.is_alive()) {
            if actor.is_parked(&world) && !actor.unpark(&world)? {
                unwoken.push(actor);
            }
        }
        unwoken.into_iter().try_for_each(|actor| actor.ensure_nothing_missed(&world))?;
        audit(&world, &mut actors)?;
    }
    wind_down(&world, &mut actors)
}

fn script(scripts: Vec<Vec<Op>>, acts: &'static [Act]) {
    repeat(move |seed| race(Program { roots: scripts.len(), scripts: scripts.clone(), restarts: 2 }, acts, seed));
}

const STEP: Act = Act::Step(0);
const ANY: Op = Receive(None);

#[test]
fn groups_merge_from_every_side_at_once() {
    let ring = |me: usize| vec![Check(0), Send((me + 1) % 4, 0), Send((me + 3) % 4, 0), ANY, Commit(0), ANY];
    script((0..4).map(ring).collect(), &[STEP]);
}

#[test]
fn a_parked_process_is_woken_by_each_post_and_rollback() {
    let owner = [Check(0), Send(2, 0), Seq, Rollback(0)].repeat(3);
    script(vec![owner.clone(), owner, vec![ANY; 6]], &[STEP]);
}

#[test]
fn commits_rollbacks_and_posts_race_through_one_server() {
    let client = |close: Op| [Check(0), Send(2, 0), ANY, Emit(1), close].repeat(2);
    let server = [ANY, Send(0, 0), Send(1, 0), Emit(2)].repeat(4);
    script(vec![client(Commit(0)), client(Restart(0)), server], &[STEP, STEP, STEP, STEP, Act::Join, Act::Expire(0)]);
}

#[test]
fn a_death_races_with_posts_to_the_dead() {
    let client = [Check(0), Send(2, 0), Commit(0)].repeat(3);
    script(vec![client.clone(), client, vec![ANY; 6]], &[STEP, STEP, STEP, STEP, STEP, STEP, STEP, Act::Kill]);
}

#[test]
fn generated_programs_keep_the_guarantees() {
    repeat(|seed| {
        let case = Case::generate(seed);
        race(case.program, &case.schedule.iter().map(|turn| turn.act).collect::<Vec<_>>(), seed)
    });
}
