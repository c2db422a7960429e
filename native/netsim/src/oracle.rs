//! Judges what the processes are left having done.

use crate::actor::{Actor, Deed, Life, engine_pid};
use crate::net::{Net, Term};
use rewind_model::{Pid, Program, standard};
use std::collections::{BTreeMap, BTreeSet};

/// Replays the steps that stand in the standard semantics. A dead process never hears of a rollback,
/// so its steps count only as far as they can be replayed. `lossless` says that there was no fault.
pub fn judge(program: &Program, net: &Net, actors: &BTreeMap<Pid, Actor>, lossless: bool) -> Result<(), String> {
    let mut steps: Vec<_> =
        actors.iter().flat_map(|(pid, actor)| actor.log.iter().map(move |entry| (*pid, entry))).collect();
    steps.sort_by_key(|(_, entry)| entry.time);
    let mut system = standard::System::new(program);
    let mut floating: BTreeMap<u32, (Pid, Term)> = BTreeMap::new();
    let mut latest = BTreeMap::new();
    let mut stopped = BTreeSet::new();
    for (pid, entry) in steps {
        let next = match entry.deed {
            _ if stopped.contains(&pid) => continue,
            Deed::Operator => continue,
            Deed::Seq => system.seq(pid),
            Deed::Spawn(child) => system.spawn(pid, child),
            Deed::Send(message) => system.send(pid).inspect(|_| _ = floating.insert(message.tag, (pid, message))),
            Deed::Receive(message, _) => floating.remove(&message.tag).and_then(|(from, _)| {
                let value = message.value?;
                let overtaken = latest.insert((from, pid, value.label), message.tag) > Some(message.tag);
                system.receive(&(from, pid, value)).filter(|_| !(overtaken && lossless))
            }),
        };
        match next {
            Some(next) => system = next,
            None if actors[&pid].life == Life::Dead => _ = stopped.insert(pid),
            None => return Err(format!("{pid:?} is left with a step that the model cannot take: {entry:?}")),
        }
    }
    if lossless {
        net.nodes.iter().try_for_each(|node| node.mailboxes.borrow().values().try_for_each(|mail| in_order(mail)))?;
    }
    let mut waiting = Vec::new();
    for (pid, actor) in actors.iter().filter(|(_, actor)| actor.life == Life::Running) {
        if system.processes.get(pid) != Some(&program.erase(&actor.state)) {
            return Err(format!("{pid:?} is in a state that the model is not in"));
        }
        waiting.extend(&actor.stash);
        waiting.extend(net.nodes[actor.node].mailboxes.borrow().get(&engine_pid(*pid)).into_iter().flatten());
    }
    for node in net.nodes.iter().filter(|node| !node.crashed) {
        waiting.extend(node.mailboxes.borrow().get(&engine_pid(Pid::OUTSIDER)).into_iter().flatten());
    }
    if let Some(message) = waiting.into_iter().find(|message: &Term| floating.remove(&message.tag).is_none()) {
        return Err(format!("{message:?} has been delivered twice, or though it is undone"));
    }
    match floating.values().find(|_| lossless) {
        Some((_, message)) => Err(format!("{message:?} is lost")),
        None => Ok(()),
    }
}

fn in_order(mailbox: &[Term]) -> Result<(), String> {
    let mut latest = BTreeMap::new();
    match mailbox.iter().find(|message| latest.insert(message.from, message.tag) > Some(message.tag)) {
        Some(message) => Err(format!("{message:?} has been overtaken")),
        None => Ok(()),
    }
}
