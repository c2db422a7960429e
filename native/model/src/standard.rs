//! The standard semantics. Each rule returns `None` where its premises fail. *Par* is the map of
//! processes, and its side condition is the test that a spawned pid is fresh.

use crate::local::{Action, Pid, Program, State, Value, matchrec};
use std::collections::BTreeMap;

/// `(p, p', v)`
pub type Message = (Pid, Pid, Value);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct System<'a> {
    pub program: &'a Program,
    pub processes: BTreeMap<Pid, State>,
    /// A multiset, kept sorted so that equal systems compare equal.
    pub messages: Vec<Message>,
}

impl<'a> System<'a> {
    pub fn new(program: &'a Program) -> Self {
        let processes = program.initial().map(|(p, s)| (p, program.erase(&s))).collect();
        System { program, processes, messages: Vec::new() }
    }

    fn local(&self, p: Pid) -> Option<(Action, State)> {
        self.program.step(self.processes.get(&p)?)
    }

    fn with(mut self, p: Pid, s: State) -> Self {
        self.processes.insert(p, self.program.erase(&s));
        self
    }

    /// *Seq*. A receive that times out is a sequential step.
    pub fn seq(&self, p: Pid) -> Option<Self> {
        let (Action::Seq | Action::Rec(_), next) = self.local(p)? else {
            return None;
        };
        Some(self.clone().with(p, next))
    }

    /// *Send*
    pub fn send(&self, p: Pid) -> Option<Self> {
        let (Action::Send(to, value), next) = self.local(p)? else {
            return None;
        };
        let mut system = self.clone();
        system.messages.push((p, to, value));
        system.messages.sort();
        Some(system.with(p, next))
    }

    /// *Receive*
    pub fn receive(&self, message: &Message) -> Option<Self> {
        let (_, p, value) = message;
        let (Action::Rec(pattern), next) = self.local(*p)? else {
            return None;
        };
        let index = self.messages.iter().position(|m| m == message && matchrec(pattern, value))?;
        let mut system = self.clone();
        system.messages.remove(index);
        Some(system.with(*p, next.bind_message(value)))
    }

    /// *Spawn*
    pub fn spawn(&self, p: Pid, child: Pid) -> Option<Self> {
        let (Action::Spawn(script), next) = self.local(p)? else {
            return None;
        };
        let (next, start) = next.bind_child(script, child);
        (!self.processes.contains_key(&child)).then(|| self.clone().with(p, next).with(child, start))
    }

    /// Whether one rule leads from `self` to `other`.
    pub fn steps_to(&self, other: &Self) -> bool {
        let local = self.processes.keys().flat_map(|&p| {
            let spawns = other.processes.keys().map(move |&child| self.spawn(p, child));
            [self.seq(p), self.send(p)].into_iter().chain(spawns)
        });
        local.chain(self.messages.iter().map(|m| self.receive(m))).flatten().any(|next| next == *other)
    }
}
