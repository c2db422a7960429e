//! The backward rules. Each returns the label of the step that it undid, or `None` where its
//! premises fail.

use super::{Checkpoints, Item, Label, Message, Stuck, System};
use crate::local::{Pid, Tag, Tau};

impl System<'_> {
    /// Applies the backward rule for the newest item in the history of `p`, if there is one.
    pub fn backward(&mut self, p: Pid) -> Option<Label> {
        let process = self.processes.get(&p)?;
        let tau = process.undoing.filter(|tau| process.active.contains(tau))?;
        match process.history.last()?.1.clone() {
            Item::Seq => Some(self.undo_seq(p)),
            Item::Send(to, tag) => self.undo_send(p, tau, to, tag),
            Item::Rec { introduced, tag, message } => Some(self.undo_receive(p, &introduced, tag, message)),
            Item::Spawn(child) => self.undo_spawn(p, tau, child),
            Item::Check(other) => Some(self.undo_check(p, other)),
            Item::Commit(other) => Some(self.undo_commit(p, other)),
            Item::CarriedOn(kept) => {
                self.pop(p, &kept);
                Some(Label::Seq)
            }
        }
    }

    /// The processes in a backward configuration.
    pub fn undoing(&self) -> Vec<Pid> {
        self.processes.iter().filter(|(_, process)| process.undoing.is_some()).map(|(&p, _)| p).collect()
    }

    /// Applies backward rules until every process runs forwards again. No forward step comes in
    /// between, which gives backward *Send* the priority over *Receive* that the paper assumes.
    pub fn unwind(&mut self) -> Result<(), Stuck> {
        loop {
            let undoing = self.undoing();
            if undoing.is_empty() {
                return Ok(());
            }
            undoing.into_iter().find_map(|p| self.backward(p)).ok_or(Stuck)?;
        }
    }

    /// Recovers the state of the newest item, and takes `introduced` out of C. The process runs
    /// forwards again if the target of the rollback is among them.
    fn pop(&mut self, p: Pid, introduced: &Checkpoints) {
        let process = self.process(p);
        (process.state, _) = process.history.pop().expect("the rule matched this item");
        process.active.retain(|tau| !introduced.contains(tau));
        process.undoing.take_if(|tau| introduced.contains(tau));
    }

    /// The second rule of *Send* and of *Spawn*.
    fn request(&mut self, p: Pid, tau: Tau) -> Option<Label> {
        let process = self.processes.get_mut(&p).filter(|process| process.undoing.is_none())?;
        process.undoing = Some(tau);
        Some(Label::Request(p))
    }

    fn matches(&self, p: Pid, checkpoints: &Checkpoints) -> bool {
        self.repairs.match_by_identity || self.processes[&p].active == *checkpoints
    }

    /// *Seq*
    fn undo_seq(&mut self, p: Pid) -> Label {
        self.pop(p, &Checkpoints::new());
        Label::Seq
    }

    /// *Send*, both rules.
    fn undo_send(&mut self, p: Pid, tau: Tau, to: Pid, tag: Tag) -> Option<Label> {
        if self.messages.get(&tag).is_some_and(|message| self.matches(p, &message.checkpoints)) {
            self.messages.remove(&tag);
            self.pop(p, &Checkpoints::new());
            return Some(Label::Send(tag));
        }
        let history = &self.processes.get(&to)?.history;
        history.iter().find(|(_, item)| matches!(item, Item::Rec { tag: received, .. } if *received == tag))?;
        self.request(to, tau)
    }

    /// *Receive*, both rules.
    fn undo_receive(&mut self, p: Pid, introduced: &Checkpoints, tag: Tag, message: Message) -> Label {
        self.pop(p, introduced);
        if !self.repairs.remove_only_introduced {
            self.process(p).active.retain(|tau| !message.checkpoints.contains(tau));
        }
        self.messages.insert(tag, message);
        Label::Rec(tag)
    }

    /// *Spawn*, both rules.
    fn undo_spawn(&mut self, p: Pid, tau: Tau, child: Pid) -> Option<Label> {
        let spawned = &self.processes[&child];
        if spawned.undoing == Some(tau) && spawned.history.is_empty() && self.matches(p, &spawned.active) {
            self.processes.remove(&child);
            self.pop(p, &Checkpoints::new());
            return Some(Label::Spawn(child));
        }
        self.request(child, tau)
    }

    /// *Check*, both rules.
    fn undo_check(&mut self, p: Pid, tau: Tau) -> Label {
        self.unsettled.remove(&tau);
        self.pop(p, &Checkpoints::from([tau]));
        Label::Check(tau)
    }

    /// *Commit*, both rules.
    fn undo_commit(&mut self, p: Pid, tau: Tau) -> Label {
        self.pop(p, &Checkpoints::new());
        let process = self.process(p);
        process.active.insert(tau);
        match process.delayed.remove(&tau) {
            Some(_) => Label::Delay(tau),
            None => Label::Commit(tau),
        }
    }
}
