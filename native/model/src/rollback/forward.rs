//! The forward rules.

use super::{Checkpoints, Delayed, Item, Label, Message, Move, Process, System};
use crate::local::{Action, Pid, State, Tag, Tau, Value, matchrec};
use std::collections::{BTreeMap, BTreeSet};

impl Process {
    fn log(&mut self, item: Item, next: State) {
        self.history.push((self.state, item));
        self.state = next;
    }

    /// `add_C`, and the move to the next state.
    pub(super) fn add(&mut self, item: Item, next: State) {
        if self.active.is_empty() {
            self.state = next;
        } else {
            self.log(item, next);
        }
    }

    /// `dp`
    fn dependents(&self) -> BTreeSet<Pid> {
        let target = |(_, item): &(State, Item)| match item {
            Item::Send(p, _) | Item::Spawn(p) => Some(*p),
            _ => None,
        };
        self.history.iter().filter_map(target).collect()
    }
}

impl System<'_> {
    /// Applies the forward rule that `choice` selects.
    ///
    /// # Panics
    /// If the move is not enabled.
    pub fn forward(&mut self, choice: Move) -> Label {
        let (Move::Step(p) | Move::Receive(p, _)) = choice;
        let (action, next) = self.local(p).expect("the process can take a forward step");
        match (choice, action) {
            (Move::Receive(_, tag), Action::Rec(pattern)) => self.receive(p, tag, pattern, next),
            (Move::Receive(..), _) => panic!("{p:?} is not at a receive"),
            (_, Action::Seq | Action::Rec(_)) => self.seq(p, next),
            (_, Action::Send(to, value)) => self.send(p, to, value, next),
            (_, Action::Spawn(script)) => self.spawn(p, script, next),
            (_, Action::Check(variable)) => self.check(p, variable, next),
            (_, Action::Commit(tau)) => self.commit(p, tau, next),
            (_, Action::Restart(tau)) => {
                self.restarts -= 1;
                self.rollback(p, tau, next);
                Label::Restart(tau)
            }
            (_, Action::Rollback(tau)) => {
                self.rollback(p, tau, next);
                Label::Rollback(tau)
            }
        }
    }

    /// *Seq*
    fn seq(&mut self, p: Pid, next: State) -> Label {
        self.process(p).add(Item::Seq, next);
        Label::Seq
    }

    /// *Send*
    fn send(&mut self, p: Pid, to: Pid, value: Value, next: State) -> Label {
        let tag = Tag(self.fresh());
        let process = self.process(p);
        process.add(Item::Send(to, tag), next);
        let (checkpoints, past) = (process.active.clone(), process.past());
        self.messages.insert(tag, Message { checkpoints, past, from: p, to, value });
        Label::Send(tag)
    }

    /// *Receive*
    fn receive(&mut self, p: Pid, tag: Tag, pattern: Option<u8>, next: State) -> Label {
        let repairs = self.repairs;
        let message = self.messages.remove(&tag).expect("the message is floating");
        assert!(message.to == p && matchrec(pattern, &message.value), "{p:?} cannot receive {tag:?}");
        let carried =
            if repairs.ignore_settled { &message.checkpoints & &self.unsettled } else { message.checkpoints.clone() };
        let process = self.process(p);
        let introduced = &carried - &process.active;
        let next = next.bind_message(&message.value);
        if repairs.log_forcing_receive {
            process.active.extend(&carried);
        }
        process.add(Item::Rec { introduced, tag, message }, next);
        process.active.extend(carried);
        Label::Rec(tag)
    }

    /// *Spawn*
    fn spawn(&mut self, p: Pid, script: usize, next: State) -> Label {
        let child = Pid(self.fresh());
        let (next, start) = next.bind_child(script, child);
        let parent = self.process(p);
        parent.add(Item::Spawn(child), next);
        let process = Process::new(parent.active.clone(), parent.past(), start);
        self.processes.insert(child, process);
        Label::Spawn(child)
    }

    /// *Check*
    fn check(&mut self, p: Pid, variable: usize, next: State) -> Label {
        let tau = Tau(self.fresh());
        self.unsettled.insert(tau);
        let process = self.process(p);
        process.active.insert(tau);
        process.log(Item::Check(tau), next.bind_checkpoint(variable, tau));
        Label::Check(tau)
    }

    /// *Commit*, both rules.
    pub(super) fn commit(&mut self, p: Pid, tau: Tau, next: State) -> Label {
        let last = self.last(tau, &self.processes[&p].history);
        let process = self.process(p);
        let commit = Delayed { history: process.history.len(), dependents: process.dependents() };
        process.active.remove(&tau);
        process.log(Item::Commit(tau), next);
        if last {
            self.settle(tau, commit.dependents);
            Label::Commit(tau)
        } else {
            process.delayed.insert(tau, commit);
            Label::Delay(tau)
        }
    }

    /// *Delay*: settles one delayed commit, or one set of them that wait only for each other.
    /// Returns whether the rule applied.
    pub fn delay(&mut self) -> bool {
        let frozen: BTreeMap<_, _> = (self.processes.iter())
            .flat_map(|(&p, process)| {
                process.delayed.iter().map(move |(&tau, commit)| (tau, (p, &process.history[..commit.history])))
            })
            .collect();
        let mut ready: Checkpoints =
            frozen.keys().copied().filter(|tau| self.last(*tau, frozen[tau].1)).take(1).collect();
        if ready.is_empty() && self.repairs.settle_cycles && self.repairs.last_unsettled {
            ready = frozen.keys().copied().collect();
            while let Some(&tau) = ready.iter().find(|tau| !self.later(**tau, frozen[tau].1).is_subset(&ready)) {
                ready.remove(&tau);
            }
        }
        let owners: Vec<_> = ready.iter().map(|tau| (*tau, frozen[tau].0)).collect();
        for (tau, p) in owners {
            let commit = self.process(p).delayed.remove(&tau).expect("taken from D above");
            self.settle(tau, commit.dependents);
        }
        !ready.is_empty()
    }

    /// *Rollback*. No send leads to a process that kept τ by carrying on, so it turns backwards here.
    fn rollback(&mut self, p: Pid, tau: Tau, next: State) {
        self.process(p).state = next;
        for q in self.keepers(tau).into_iter().chain([p]) {
            self.process(q).undoing = Some(tau);
        }
    }

    /// `last_τ(h)`
    fn last(&self, tau: Tau, history: &[(State, Item)]) -> bool {
        if self.repairs.last_unsettled {
            return self.later(tau, history).is_empty();
        }
        let newest = history.iter().rev().find_map(|(_, item)| match item {
            Item::Check(other) => Some(*other == tau),
            Item::Rec { introduced, .. } => Some(introduced.contains(&tau)),
            _ => None,
        });
        newest == Some(true)
    }

    /// The unsettled checkpoints, proper or forced, that came after `check(τ)` in `history`.
    fn later(&self, tau: Tau, history: &[(State, Item)]) -> Checkpoints {
        let mut later = Checkpoints::new();
        for (_, item) in history.iter().rev().take_while(|(_, item)| *item != Item::Check(tau)) {
            later.extend(item.forced());
            if let Item::Check(other) = item {
                later.insert(*other);
            }
        }
        &later & &self.unsettled
    }

    fn settle(&mut self, tau: Tau, mut dependents: BTreeSet<Pid>) {
        self.unsettled.remove(&tau);
        dependents.extend(self.keepers(tau));
        self.propagate(tau, dependents);
    }

    /// `propagate(τ, P)`
    fn propagate(&mut self, tau: Tau, pids: BTreeSet<Pid>) {
        for p in pids {
            if let Some(process) = self.processes.get_mut(&p)
                && process.active.remove(&tau)
            {
                let dependents = process.dependents();
                self.propagate(tau, dependents);
            }
        }
    }
}
