//! The uncontrolled reversible semantics: it logs every step, and may undo any step whose
//! consequences have been undone. Each rule returns `None` where its premises fail.

use crate::local::{Action, Pid, Program, State, Tag, Value, matchrec};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    Seq,
    Send(Pid, Tag),
    Rec(Pid, Tag, Value),
    Spawn(Pid),
}

/// `(h, ⟨p, s⟩)`. The history is oldest first, each item with the state before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    pub history: Vec<(State, Item)>,
    pub state: State,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct System<'a> {
    pub program: &'a Program,
    pub processes: BTreeMap<Pid, Process>,
    pub messages: BTreeMap<Tag, (Pid, Pid, Value)>,
}

impl System<'_> {
    fn local(&self, p: Pid) -> Option<(Action, State)> {
        self.program.step(&self.processes.get(&p)?.state)
    }

    fn logged(&self, p: Pid, item: Item, next: State) -> Option<Self> {
        let mut system = self.clone();
        let process = system.processes.get_mut(&p)?;
        process.history.push((process.state, item));
        process.state = self.program.erase(&next);
        Some(system)
    }

    fn popped(&self, p: Pid) -> Option<(Item, Self)> {
        let mut system = self.clone();
        let process = system.processes.get_mut(&p)?;
        let (state, item) = process.history.pop()?;
        process.state = state;
        Some((item, system))
    }

    /// Forward *Seq*. A receive that times out is a sequential step.
    pub fn seq(&self, p: Pid) -> Option<Self> {
        let (Action::Seq | Action::Rec(_), next) = self.local(p)? else {
            return None;
        };
        self.logged(p, Item::Seq, next)
    }

    /// Forward *Send*
    pub fn send(&self, p: Pid, tag: Tag) -> Option<Self> {
        let (Action::Send(to, value), next) = self.local(p)? else {
            return None;
        };
        let mut system = self.logged(p, Item::Send(to, tag), next)?;
        system.messages.insert(tag, (p, to, value)).is_none().then_some(system)
    }

    /// Forward *Receive*
    pub fn receive(&self, tag: Tag) -> Option<Self> {
        let (from, p, value) = *self.messages.get(&tag)?;
        let (Action::Rec(pattern), next) = self.local(p)? else {
            return None;
        };
        let mut system = self.logged(p, Item::Rec(from, tag, value), next.bind_message(&value))?;
        system.messages.remove(&tag);
        matchrec(pattern, &value).then_some(system)
    }

    /// Forward *Spawn*
    pub fn spawn(&self, p: Pid, child: Pid) -> Option<Self> {
        let (Action::Spawn(script), next) = self.local(p)? else {
            return None;
        };
        let (next, start) = next.bind_child(script, child);
        let mut system = self.logged(p, Item::Spawn(child), next)?;
        let process = Process { history: Vec::new(), state: self.program.erase(&start) };
        system.processes.insert(child, process).is_none().then_some(system)
    }

    /// Backward *Seq*
    pub fn undo_seq(&self, p: Pid) -> Option<Self> {
        let (Item::Seq, system) = self.popped(p)? else {
            return None;
        };
        Some(system)
    }

    /// Backward *Send*
    pub fn undo_send(&self, p: Pid) -> Option<Self> {
        let (Item::Send(_, tag), mut system) = self.popped(p)? else {
            return None;
        };
        system.messages.remove(&tag).map(|_| system)
    }

    /// Backward *Receive*
    pub fn undo_receive(&self, p: Pid) -> Option<Self> {
        let (Item::Rec(from, tag, value), mut system) = self.popped(p)? else {
            return None;
        };
        system.messages.insert(tag, (from, p, value));
        Some(system)
    }

    /// Backward *Spawn*
    pub fn undo_spawn(&self, p: Pid) -> Option<Self> {
        let (Item::Spawn(child), mut system) = self.popped(p)? else {
            return None;
        };
        system.processes.remove(&child)?.history.is_empty().then_some(system)
    }

    /// Whether one rule, forward or backward, leads from `self` to `other`.
    pub fn steps_to(&self, other: &Self) -> bool {
        let local = self.processes.keys().flat_map(|&p| {
            let sends = other.messages.keys().map(move |&tag| self.send(p, tag));
            let spawns = other.processes.keys().map(move |&child| self.spawn(p, child));
            [Self::seq, Self::undo_seq, Self::undo_send, Self::undo_receive, Self::undo_spawn]
                .into_iter()
                .map(move |rule| rule(self, p))
                .chain(sends)
                .chain(spawns)
        });
        local.chain(self.messages.keys().map(|&tag| self.receive(tag))).flatten().any(|next| next == *other)
    }
}
