//! The guarantees, as invariants of what the actors have been told.

use crate::Verdict;
use crate::actor::{Actor, Deed, Life};
use crate::world::{Fate, Letter, REMOTE, World};
use rewind_core::Status;
use rewind_model::{Pid, Tag};
use std::collections::BTreeMap;
use std::time::Duration;

/// The sends that stand, with their receivers and fates.
type Sent = BTreeMap<Tag, (Pid, Fate)>;

/// Brings every actor up to date, and does every job.
pub(crate) fn quiesce(world: &World, actors: &mut [Actor]) -> Verdict {
    world.work()?;
    actors.iter_mut().try_for_each(|actor| actor.catch_up(world))?;
    world.work()
}

/// Brings every actor up to date and checks the invariants. No other thread may be running.
pub fn audit(world: &World, actors: &mut [Actor]) -> Verdict {
    quiesce(world, actors)?;
    let fates = world.shared().fates.clone();
    ensure!(world.engine.is_active() || !fates.contains(&Fate::Speculative), "the janitor has left too early");
    let sent: Sent = (actors.iter().flat_map(|actor| &actor.journal))
        .filter_map(|entry| match entry.deed {
            Deed::Send(to, tag) if fates[entry.id] != Fate::Undone => Some((tag, (to, fates[entry.id]))),
            _ => None,
        })
        .collect();
    for actor in actors.iter() {
        complete(actor, &fates, &sent)?;
        if actor.is_alive() {
            nothing_lost_or_doubled(world, actor, &sent)?;
        }
    }
    let shared = world.shared();
    for outsider in [Pid::OUTSIDER, REMOTE] {
        let mut got: Vec<_> = shared.mailboxes.get(&outsider).into_iter().flatten().map(|letter| letter.tag).collect();
        got.sort();
        let stable: Vec<_> = sent.keys().copied().filter(|tag| sent[tag] == (outsider, Fate::Stable)).collect();
        ensure!(got == stable, "an outsider has {got:?}, but the stable messages to it are {stable:?}");
    }
    shared.mailboxes.values().try_for_each(in_order)
}

fn in_order<'a>(letters: impl IntoIterator<Item = &'a Letter>) -> Verdict {
    let mut newest = BTreeMap::new();
    for letter in letters {
        let previous = newest.insert(letter.from, letter.tag);
        ensure!(previous < Some(letter.tag), "{previous:?} overtook {:?} on the way to {:?}", letter.tag, letter.to);
    }
    Ok(())
}

/// No step stands, or is stable, unless its causes do and are.
fn complete(actor: &Actor, fates: &[Fate], sent: &Sent) -> Verdict {
    let pid = actor.pid;
    ensure!(actor.undone.iter().all(|step| fates[*step] == Fate::Undone), "{pid:?} went back past a step that stands");
    let unspawned = actor.parent.is_some_and(|spawn| fates[spawn] == Fate::Undone);
    ensure!(actor.life == Life::Killed || unspawned != actor.is_alive(), "{pid:?} is {:?}", actor.life);
    let mut previous = actor.parent.map_or(Fate::Stable, |spawn| fates[spawn]);
    for entry in &actor.journal {
        let fate = fates[entry.id];
        if fate == Fate::Undone {
            ensure!(actor.life == Life::Killed, "{pid:?} was not taken back past {:?}", entry.deed);
            continue;
        }
        let message = match entry.deed {
            Deed::Receive(letter, _) => sent.get(&letter.tag).map_or(Fate::Undone, |(_, fate)| *fate),
            _ => Fate::Stable,
        };
        for cause in [previous, message] {
            ensure!(cause == Fate::Stable || cause == fate, "{:?} is {fate:?}, but a cause is {cause:?}", entry.deed);
        }
        previous = fate;
    }
    Ok(())
}

/// Each message that stands is in exactly one place, and is a post just while it is speculative.
fn nothing_lost_or_doubled(world: &World, actor: &Actor, sent: &Sent) -> Verdict {
    let pid = actor.pid;
    let waiting = actor.waiting(world);
    let received = actor.journal.iter().filter_map(|entry| match entry.deed {
        Deed::Receive(letter, _) => Some(letter.tag),
        _ => None,
    });
    let mut has: Vec<_> = waiting.iter().map(|(letter, _)| letter.tag).chain(received).collect();
    has.sort();
    let due: Vec<_> = sent.keys().copied().filter(|tag| sent[tag].0 == pid).collect();
    ensure!(has == due, "{pid:?} has or has received {has:?}, but was sent {due:?}");
    for (letter, post) in waiting {
        let fate = sent[&letter.tag].1;
        ensure!(post.is_some() == (fate == Fate::Speculative), "{:?} is {fate:?}, and in {post:?}", letter.tag);
    }
    in_order(actor.view.values())
}

/// Has every owner close its checkpoints, and checks that the engine is then left with nothing.
pub fn wind_down(world: &World, actors: &mut [Actor]) -> Verdict {
    audit(world, actors)?;
    loop {
        let mut closed = false;
        for actor in actors.iter_mut() {
            actor.catch_up(world)?;
            if !actor.is_alive() {
                continue;
            }
            for tau in std::mem::take(&mut actor.state.checkpoints).into_iter().flatten() {
                actor.commit(world, tau).map_err(|error| format!("the last commit of {tau:?} gave {error:?}"))?;
                closed = true;
            }
            closed |= actor.abandon(world)?;
        }
        if !closed {
            break;
        }
    }
    audit(world, actors)?;

    let stats = world.engine.stats();
    ensure!((stats.checkpoints, stats.events, stats.held) == (0, 0, 0), "history is left over: {stats:?}");
    ensure!(stats.checks == stats.settled + stats.rolled_back, "the totals do not add up: {stats:?}");
    ensure!(!world.has_unsummoned_work(), "a job is queued, and no worker was summoned");
    ensure!(!world.shared().fates.contains(&Fate::Speculative), "a step is speculative for ever");
    let checkpoints = std::mem::take(&mut world.shared().checkpoints);
    for (tau, checkpoint) in checkpoints {
        let status = checkpoint.status();
        ensure!(!matches!(status, Status::Open | Status::Delayed), "{tau:?} is {status:?} for ever");
    }
    ensure!(!world.ops().patrol(Duration::MAX), "the janitor finds work at rest");
    for actor in actors {
        if actor.is_alive() {
            actor.kill(world);
        }
        ensure!(world.engine.find(actor.handle.pid).is_none(), "the engine remembers the dead {:?}", actor.pid);
        ensure!(std::sync::Arc::strong_count(&actor.handle) == 1, "something still holds the dead {:?}", actor.pid);
    }
    Ok(())
}
