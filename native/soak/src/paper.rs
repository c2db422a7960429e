//! Comparing the engine with the model, which has taken the same steps.

use crate::Verdict;
use crate::actor::Actor;
use crate::world::{REMOTE, Term, World};
use rewind_core::{Error, Status};
use rewind_model::rollback::{Checkpoints, System};
use rewind_model::{Pid, Tag};

pub fn compare(model: &System, world: &World, actors: &[Actor]) -> Verdict {
    let delayed: Checkpoints = model.processes.values().flat_map(|process| process.delayed.keys().copied()).collect();
    let open = &model.unsettled - &delayed;
    let checkpoints = world.shared().checkpoints.clone();
    for (tau, checkpoint) in checkpoints {
        // The paper settles a nested commit at once. The engine calls it delayed until the outer one settles.
        let agrees = match checkpoint.status() {
            Status::Open => open.contains(&tau),
            Status::Delayed => !open.contains(&tau),
            Status::Settled | Status::RolledBack(_) => !model.unsettled.contains(&tau),
        };
        ensure!(agrees, "{tau:?} is {:?}; the model has {open:?} open and {delayed:?} delayed", checkpoint.status());
    }
    actors.iter().try_for_each(|actor| process(model, &open, world, actor))?;

    let shared = world.shared();
    let outsiders = [Pid::OUTSIDER, REMOTE].iter().filter_map(|pid| shared.mailboxes.get(pid));
    let mut got: Vec<_> = outsiders.flatten().map(|letter| (letter.tag, true)).collect();
    got.sort();
    let mut due = floating(model, Pid::OUTSIDER);
    due.retain(|(_, stable)| *stable);
    ensure!(got == due, "outsiders have {got:?}; in the model {due:?} are stable");
    Ok(())
}

/// The messages on their way to a process, and whether each is stable.
fn floating(model: &System, to: Pid) -> Vec<(Tag, bool)> {
    model.messages.iter().filter(|(_, m)| m.to == to).map(|(&tag, m)| (tag, model.is_stable(m))).collect()
}

fn process(model: &System, open: &Checkpoints, world: &World, actor: &Actor) -> Verdict {
    let pid = actor.pid;
    if actor.is_alive() && actor.handle.has_news() {
        return Ok(());
    }
    let expected = model.processes.get(&pid);
    ensure!(expected.is_some() == actor.is_alive(), "{pid:?} is {:?}, unlike in the model", actor.life);
    let Some(expected) = expected else { return Ok(()) };
    ensure!(actor.state == expected.state, "{pid:?} is at {:?}; in the model at {:?}", actor.state, expected.state);

    let has: Vec<_> = actor.waiting(world).iter().map(|(letter, post)| (letter.tag, post.is_none())).collect();
    let due = floating(model, pid);
    ensure!(has == due, "{pid:?} can receive (tag, stable) {has:?}; in the model {due:?}");

    let active = world.ops().active(&actor.handle, |term| *term);
    let agrees = match &active {
        Ok(terms) => {
            let taus = terms.iter().filter_map(|term| if let Term::Checkpoint(tau) = term { Some(*tau) } else { None });
            !expected.active.is_empty() && &taus.collect::<Checkpoints>() & open == &expected.active & open
        }
        Err(error) => *error == Error::Stable && expected.active.is_empty(),
    };
    ensure!(agrees, "{pid:?} depends on {active:?}; in the model on {:?}", expected.active);
    Ok(())
}
