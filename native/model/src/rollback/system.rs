//! Configurations, messages and systems.

use super::Repairs;
use crate::local::{Action, Pid, Program, State, Tag, Tau, Value, matchrec};
use std::collections::{BTreeMap, BTreeSet};

pub type Checkpoints = BTreeSet<Tau>;

/// `(C, p, p', {ℓ, v})`, filed under ℓ.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub checkpoints: Checkpoints,
    /// Not in the paper, whose rules never read it: the sender's [`Process::past`].
    pub past: Checkpoints,
    pub from: Pid,
    pub to: Pid,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Seq,
    Send(Pid, Tag),
    /// `introduced` is the paper's C″.
    Rec {
        introduced: Checkpoints,
        tag: Tag,
        message: Message,
    },
    Spawn(Pid),
    Check(Tau),
    Commit(Tau),
    /// Not in the paper: a stretch that was rolled back by an owner who carried on, with the
    /// checkpoints that the owner came to depend on inside it.
    CarriedOn(Checkpoints),
}

impl Item {
    /// The checkpoints that this step forced on its process.
    pub(super) fn forced(&self) -> impl Iterator<Item = Tau> {
        let set = match self {
            Item::Rec { introduced, .. } | Item::CarriedOn(introduced) => Some(introduced),
            _ => None,
        };
        set.into_iter().flatten().copied()
    }
}

/// `⟨τ, h, P⟩`, filed under τ. The frozen h is a prefix of the history, so its length stands for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delayed {
    pub history: usize,
    pub dependents: BTreeSet<Pid>,
}

/// `(C, D, h, ⟨p, s⟩)`, or `((C, D, h, ⟨p, s⟩))^τ` while `undoing` is set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    pub active: Checkpoints,
    pub delayed: BTreeMap<Tau, Delayed>,
    /// Oldest first, each item with the state before it.
    pub history: Vec<(State, Item)>,
    pub state: State,
    pub undoing: Option<Tau>,
    /// Its parent's [`Process::past`] at the spawn.
    pub(super) inherited: Checkpoints,
}

impl Process {
    pub(super) fn new(active: Checkpoints, inherited: Checkpoints, state: State) -> Self {
        Process { active, delayed: BTreeMap::new(), history: Vec::new(), state, undoing: None, inherited }
    }
}

/// What a scheduler chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    /// The process's next operation. If that is a receive, it times out.
    Step(Pid),
    Receive(Pid, Tag),
}

/// The label of a transition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    Seq,
    Send(Tag),
    Rec(Tag),
    Spawn(Pid),
    Check(Tau),
    Commit(Tau),
    Delay(Tau),
    Restart(Tau),
    Rollback(Tau),
    /// The second rule of backward *Send* or *Spawn*, which turns this process backwards.
    Request(Pid),
}

/// A rollback is unfinished and no backward rule applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stuck;

#[derive(Clone, Debug)]
pub struct System<'a> {
    pub program: &'a Program,
    pub repairs: Repairs,
    pub processes: BTreeMap<Pid, Process>,
    pub messages: BTreeMap<Tag, Message>,
    /// Open and delayed checkpoints. The repaired rules need to know them.
    pub unsettled: Checkpoints,
    pub(super) restarts: u32,
    symbols: u32,
}

impl<'a> System<'a> {
    pub fn new(program: &'a Program, repairs: Repairs) -> Self {
        System {
            program,
            repairs,
            processes: program.initial().map(|(p, s)| (p, Process::new([].into(), [].into(), s))).collect(),
            messages: BTreeMap::new(),
            unsettled: Checkpoints::new(),
            restarts: program.restarts,
            symbols: program.roots as u32,
        }
    }

    pub(super) fn fresh(&mut self) -> u32 {
        self.symbols += 1;
        self.symbols - 1
    }

    pub(super) fn process(&mut self, p: Pid) -> &mut Process {
        self.processes.get_mut(&p).expect("rules are applied to processes of the system")
    }

    /// The local step that `p` would take.
    pub fn local(&self, p: Pid) -> Option<(Action, State)> {
        let process = self.processes.get(&p).filter(|process| process.undoing.is_none())?;
        Some(match self.program.step(&process.state)? {
            (Action::Restart(tau), next) if self.restarts == 0 => (Action::Commit(tau), next),
            step => step,
        })
    }

    /// The moves of `p` other than a timeout, oldest message first.
    pub fn moves(&self, p: Pid) -> Vec<Move> {
        match self.local(p) {
            None => Vec::new(),
            Some((Action::Rec(pattern), _)) => (self.messages.iter())
                .filter(|(_, m)| m.to == p && matchrec(pattern, &m.value))
                .map(|(&tag, _)| Move::Receive(p, tag))
                .collect(),
            Some(_) => vec![Move::Step(p)],
        }
    }

    /// Takes a forward step and everything that follows from it without a choice.
    pub fn advance(&mut self, choice: Move) -> Result<Label, Stuck> {
        let label = self.forward(choice);
        match (choice, label) {
            (Move::Step(p), Label::Rollback(tau)) => self.carry_on(p, tau)?,
            _ => self.unwind()?,
        }
        while self.delay() {}
        Ok(label)
    }

    /// Whether no rollback can withdraw this message.
    pub fn is_stable(&self, message: &Message) -> bool {
        message.checkpoints.is_disjoint(&self.unsettled)
    }
}
