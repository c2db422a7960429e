//! A brute-force oracle for what the paper does not have: joins, timeouts and kills.
//!
//! It keeps every speculative step with its causes. A rollback undoes what depends on the check,
//! and takes each process back to the restore point before its first such step. A step is stable
//! once no series of rollbacks could undo it. It takes the engine's word for where the restore
//! points are, and for nothing else.

use crate::Verdict;
use crate::actor::{Deed, Entry};
use crate::world::{Fate, StepId};
use rewind_model::{Pid, Tag, Tau};
use std::collections::{BTreeMap, BTreeSet};

type Steps = BTreeSet<StepId>;

struct Node {
    pid: Pid,
    /// The first step since the restore point before this one.
    stretch: StepId,
    /// Its causes in other processes.
    sources: Vec<StepId>,
    /// The checks that it commits.
    commits: Vec<StepId>,
}

#[derive(Default)]
pub struct Ledger {
    speculative: BTreeMap<StepId, Node>,
    fates: BTreeMap<StepId, Fate>,
    sends: BTreeMap<Tag, StepId>,
    checks: BTreeMap<Tau, StepId>,
    /// The sources and commits that the owner keeps if it carries on from the last rollback.
    legacy: (Vec<StepId>, Vec<StepId>),
}

impl Ledger {
    /// Does nothing for a step that it knows.
    pub fn record(&mut self, pid: Pid, entry: &Entry) {
        if self.fates.contains_key(&entry.id) {
            return;
        }
        let (mut sources, mut commits) = (Vec::new(), Vec::new());
        match entry.deed {
            Deed::Local => {}
            Deed::Start(spawn) => sources.push(spawn),
            Deed::Send(_, tag) => drop(self.sends.insert(tag, entry.id)),
            Deed::Receive(letter, _) => sources.push(self.sends[&letter.tag]),
            Deed::Check(tau) => drop(self.checks.insert(tau, entry.id)),
            Deed::Commit(tau) => commits.push(self.checks[&tau]),
            Deed::CarriedOn => (sources, commits) = std::mem::take(&mut self.legacy),
        }
        let previous = self.speculative.values().rfind(|node| node.pid == pid).filter(|_| !entry.restorable);
        let stretch = previous.map_or(entry.id, |node| node.stretch);
        self.speculative.insert(entry.id, Node { pid, stretch, sources, commits });
        self.fates.insert(entry.id, Fate::Speculative);
    }

    /// The least set of speculative steps that has `from`, and whatever `next` adds for a step.
    fn close(&self, from: impl IntoIterator<Item = StepId>, next: impl Fn(StepId, &Node) -> Vec<StepId>) -> Steps {
        let (mut found, mut stack) = (Steps::new(), Vec::from_iter(from));
        while let Some(id) = stack.pop() {
            if let Some(node) = self.speculative.get(&id).filter(|_| found.insert(id)) {
                stack.extend(next(id, node));
            }
        }
        found
    }

    fn consequences(&self, id: StepId, node: &Node) -> Vec<StepId> {
        let follows =
            |other: &Node| other.pid == node.pid && other.stretch >= node.stretch || other.sources.contains(&id);
        self.speculative.iter().filter(|(_, other)| follows(other)).map(|(id, _)| *id).collect()
    }

    fn undone_by(&self, check: StepId) -> Steps {
        self.close([check], |id, node| self.consequences(id, node))
    }

    pub fn roll_back(&mut self, tau: Tau) {
        let check = self.checks[&tau];
        let undone = self.undone_by(check);
        let owner = self.speculative.get(&check).map(|node| node.pid);
        let own = || undone.iter().copied().filter(|id| Some(self.speculative[id].pid) == owner);
        let seen = self.close(own(), |id, node| {
            let earlier = self.speculative.iter().filter(|(_, o)| o.pid == node.pid && o.stretch <= node.stretch);
            let causes = earlier.map(|(id, _)| id).chain(&node.sources);
            causes.copied().filter(|_| undone.contains(&id)).collect()
        });
        let commits = own().flat_map(|id| self.speculative[&id].commits.clone()).collect();
        self.legacy = (seen.difference(&undone).copied().collect(), commits);
        self.decide(undone, Fate::Undone);
    }

    fn decide(&mut self, steps: Steps, fate: Fate) {
        for id in steps {
            self.speculative.remove(&id);
            self.fates.insert(id, fate);
        }
    }

    /// Works out what is stable now, and compares the fate of every step with the engine's.
    pub fn compare(&mut self, fates: &[Fate]) -> Verdict {
        let is_open = |check: &StepId| self.speculative.values().all(|node| !node.commits.contains(check));
        let at_risk = self.close(self.checks.values().copied().filter(is_open), |id, node| {
            [self.consequences(id, node), node.commits.clone()].concat()
        });
        self.decide(self.speculative.keys().copied().filter(|id| !at_risk.contains(id)).collect(), Fate::Stable);
        for (&id, &fate) in &self.fates {
            ensure!(fates[id] == fate, "step {id} is {:?}, and should be {fate:?}", fates[id]);
        }
        Ok(())
    }

    /// A kill undoes only checkpoints that the victim took part in and was not spawned under.
    pub fn judge_kill(&self, victim: Pid, spawn: Option<StepId>, fates: &[Fate]) -> Verdict {
        let allowed: Steps = (self.checks.values().map(|check| (check, self.undone_by(*check))))
            .filter(|(check, steps)| {
                let is_own = self.speculative.get(check).is_some_and(|node| node.pid == victim);
                let took_part = steps.iter().any(|id| self.speculative[id].pid == victim);
                is_own || took_part && spawn.is_none_or(|spawn| !steps.contains(&spawn))
            })
            .flat_map(|(_, steps)| steps)
            .collect();
        for id in self.speculative.keys() {
            ensure!(fates[*id] != Fate::Undone || allowed.contains(id), "killing {victim:?} undid step {id}");
        }
        Ok(())
    }
}
