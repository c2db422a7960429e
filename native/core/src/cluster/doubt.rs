//! Doubt: a node has promised, and has lost the round's coordinator.
//!
//! A commit is remembered, by the coordinator and by each participant, until all of them know of
//! it. So a node that the round needs, and that has no record of it, knows that it has not committed.

use super::exchanges::Setback;
use super::frame::{Frame, Id, Node};
use super::node::{Cluster, ClusterOps};
use super::tables::{Deferred, Tables};
use crate::base::Error;
use crate::state::{Checkpoint, Direction, Through};
use std::collections::BTreeSet;

/// What other nodes have to do with a checkpoint.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Abroad {
    /// If it is a proxy's: the node that it stands for.
    pub origin: Option<String>,
    /// The nodes that a rollback would go to next.
    pub nodes: BTreeSet<String>,
    /// If it is in doubt: the node that was deciding.
    pub decider: Option<String>,
}

impl<T> Cluster<T> {
    /// How many rounds this node is in doubt about.
    pub fn in_doubt(&self) -> usize {
        self.tables.lock().parts.values().filter(|part| part.in_doubt).count()
    }

    /// How many records the node keeps of its dealings with others. None is left at rest.
    pub fn records(&self) -> usize {
        let tables = self.tables.lock();
        let commits = tables.outcomes.values().filter(|commit| **commit).count();
        let exchanges = tables.unconfirmed.len() + tables.kills.len() + tables.fanouts.len() + tables.deferred.len();
        tables.ties.len() + tables.rounds.len() + tables.parts.len() + commits + exchanges
    }
}

impl<T> ClusterOps<'_, T> {
    /// Decides by hand the rounds in doubt that `name` was deciding, and says how many there were.
    /// [`ClusterOps::work`] carries that out.
    pub fn resolve(&self, name: &str, commit: bool) -> usize {
        let mut tables = self.tables();
        let parts = tables.parts.iter().filter(|(_, part)| part.in_doubt && part.coordinator.node.name == name);
        let rounds: Vec<Id> = parts.map(|(id, _)| *id).filter(|id| !tables.outcomes.contains_key(id)).collect();
        for &round in &rounds {
            tables.outcomes.insert(round, commit);
            tables.defer(self, Deferred::Frame(Frame::Decide { round, commit, read: Vec::new() }));
        }
        rounds.len()
    }

    pub fn abroad(&self, checkpoint: &Checkpoint<T>) -> Result<Abroad, Error> {
        self.in_group(&checkpoint.owner, |group| {
            let (Some(border), Some(check)) = (group.border(), group.checks.get(&checkpoint.id)) else {
                return Ok(Abroad::default());
            };
            self.afford(|| group.is_large())?;
            let below = group.reach(check.start, Direction::Down, Through::Causal);
            let exports = border.ties.values().filter(|tie| tie.export().is_some() && below.contains(&tie.seg));
            let import = border.at(check.start).find(|(_, tie)| tie.import().is_some());
            let tables = self.tables();
            let rounds = border.seals.iter().filter(|(_, seal)| seal.segs.contains(&check.start));
            let doubted = rounds.filter_map(|(round, _)| tables.parts.get(round)).find(|part| part.in_doubt);
            Ok(Abroad {
                origin: import.map(|(_, tie)| tie.link.node.name.clone()),
                nodes: exports.map(|tie| tie.link.node.name.clone()).collect(),
                decider: doubted.map(|part| part.coordinator.node.name.clone()),
            })
        })
    }
}

impl<T> Tables<T> {
    /// Finds the promises whose coordinator is lost, and asks who knows the outcome.
    pub(super) fn doubt(&mut self, ops: &ClusterOps<'_, T>, ask_again: bool) {
        let orphans =
            self.parts.iter().filter(|(id, part)| id.node != self.incarnation && !self.is_up(&part.coordinator));
        for round in orphans.map(|(id, _)| *id).collect::<Vec<_>>() {
            let Some(part) = self.parts.get_mut(&round) else { continue };
            if part.objected {
                self.defer(ops, Deferred::Frame(Frame::Decide { round, commit: false, read: Vec::new() }));
                continue;
            }
            let is_new = !std::mem::replace(&mut part.in_doubt, true);
            if is_new {
                let name = &part.coordinator.node.name;
                log::warn!(
                    "in doubt: {name} was lost while it was deciding a commit. What depends on it stays speculative \
                     until that node or another participant can tell the outcome. If none ever will, decide by hand \
                     with rewind:resolve('{name}', commit) or rewind:resolve('{name}', rollback)"
                );
            }
            if is_new || ask_again {
                self.ask(ops, round, None);
            }
        }
    }

    /// Asks the nodes that the round needs, and any other peer, which may have been asked later.
    fn ask(&mut self, ops: &ClusterOps<'_, T>, round: Id, only: Option<&str>) {
        let Some(part) = self.parts.get(&round) else { return };
        let mut nodes: Vec<_> = part.others.iter().chain([&part.coordinator.node]).map(|n| (n.clone(), true)).collect();
        for link in self.peers.values().filter_map(|peer| peer.link.as_ref()) {
            if nodes.iter().all(|(node, _)| node.name != link.node.name) {
                nodes.push((link.node.clone(), false));
            }
        }
        for (node, required) in nodes.into_iter().filter(|(node, _)| only.is_none_or(|name| node.name == name)) {
            self.send(ops, &node, Frame::Ask { round, required: required.then_some(node.incarnation) });
        }
    }

    pub(super) fn answer(&mut self, ops: &ClusterOps<'_, T>, asker: &Node, round: Id, required: Option<u64>) {
        let commit = if round.node == self.incarnation {
            let committed = self.rounds.get(&round).is_some_and(|round| round.committed);
            if !committed {
                self.abort(ops, round, Setback::Nodedown, None);
            }
            committed
        } else if let Some(known) = self.outcomes.get(&round) {
            *known
        } else if required == Some(self.incarnation) && !self.parts.contains_key(&round) {
            // The request may yet arrive, and must then be turned down.
            self.outcomes.insert(round, false);
            false
        } else {
            return;
        };
        self.send(ops, asker, Frame::Decide { round, commit, read: Vec::new() });
    }

    /// Makes up for what earlier sessions with the node may have lost.
    pub(super) fn greet(&mut self, ops: &ClusterOps<'_, T>, node: &Node) {
        let doubts: Vec<Id> = self.parts.iter().filter(|(_, part)| part.in_doubt).map(|(id, _)| *id).collect();
        for round in doubts {
            self.ask(ops, round, Some(&node.name));
        }
        let untold = self.rounds.iter().filter(|(_, round)| round.committed && round.nodes.contains_key(&node.name));
        let decisions = untold.map(|(id, _)| Frame::Decide { round: *id, commit: true, read: Vec::new() });
        let known = self.outcomes.iter().filter(|(id, commit)| **commit && id.node == node.incarnation);
        for frame in decisions.chain(known.map(|(id, _)| Frame::Done { round: *id })).collect::<Vec<_>>() {
            self.send(ops, node, frame);
        }
    }
}
