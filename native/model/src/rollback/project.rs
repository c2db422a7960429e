//! The projections that the theorems are stated with. They cover the paper's operators only, so
//! not a rollback that carries on.

use super::{Item, System};
use crate::{reversible, standard};

impl<'a> System<'a> {
    pub fn sta(&self) -> standard::System<'a> {
        let mut messages: Vec<_> = self.messages.values().map(|m| (m.from, m.to, m.value)).collect();
        messages.sort();
        let processes = self.processes.iter().map(|(&p, process)| (p, self.program.erase(&process.state)));
        standard::System { program: self.program, processes: processes.collect(), messages }
    }

    pub fn rev(&self) -> reversible::System<'a> {
        let processes = self.processes.iter().map(|(&p, process)| {
            let history = process.history.iter().filter_map(|(s, item)| Some((self.program.erase(s), r(item)?)));
            (p, reversible::Process { history: history.collect(), state: self.program.erase(&process.state) })
        });
        let messages = self.messages.iter().map(|(&tag, m)| (tag, (m.from, m.to, m.value)));
        reversible::System { program: self.program, processes: processes.collect(), messages: messages.collect() }
    }
}

fn r(item: &Item) -> Option<reversible::Item> {
    match item {
        Item::Seq => Some(reversible::Item::Seq),
        Item::Send(to, tag) => Some(reversible::Item::Send(*to, *tag)),
        Item::Rec { tag, message, .. } => Some(reversible::Item::Rec(message.from, *tag, message.value)),
        Item::Spawn(child) => Some(reversible::Item::Spawn(*child)),
        Item::Check(_) | Item::Commit(_) | Item::CarriedOn(_) => None,
    }
}
