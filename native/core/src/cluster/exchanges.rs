//! What a node keeps of the rounds and waves that are under way.

use super::frame::{Id, Node, Objection, Promise, Rival};
use super::peer::Link;
use crate::base::{Pid, SegId};
use crate::state::{Checkpoint, Process};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) struct Round {
    pub seed: SegId,
    pub urgent: bool,
    /// The other nodes that have been asked. Once it has committed, those that have yet to hear.
    pub nodes: BTreeMap<String, Node>,
    pub informed: Vec<String>,
    /// The ends of ties that are sealed or asked for, each as a tie and an incarnation.
    pub ends: FxHashSet<(Id, u64)>,
    pub unanswered: usize,
    pub read: FxHashMap<u64, Vec<(Id, u64)>>,
    pub rivals: Vec<Rival>,
    pub committed: bool,
}

/// What this node has promised to a round whose outcome it does not know.
pub(super) struct Participation {
    pub coordinator: Arc<Link>,
    /// Nodes without whose promise the round cannot commit.
    pub others: Vec<Node>,
    /// The processes with sealed segments.
    pub pids: Vec<Pid>,
    /// The next vote, so far.
    pub promise: Promise,
    pub objected: bool,
    pub in_doubt: bool,
}

impl Participation {
    pub fn new(coordinator: Arc<Link>) -> Self {
        let (others, pids, promise) = Default::default();
        Participation { coordinator, others, pids, promise, objected: false, in_doubt: false }
    }

    pub fn require<'n>(&mut self, nodes: impl IntoIterator<Item = &'n Node>) {
        for node in nodes {
            if node.incarnation != self.coordinator.node.incarnation && !self.others.contains(node) {
                self.others.push(node.clone());
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setback {
    Objection(Objection),
    Nodedown,
}

pub(super) struct Origin<T> {
    pub owner: Arc<Process<T>>,
    pub placeholder: Option<SegId>,
}

/// The kills that one rollback has sent.
pub(super) struct Fanout<T> {
    pub unanswered: usize,
    pub sequel: Sequel<T>,
}

pub(super) enum Sequel<T> {
    Answer(Arc<Link>, Id),
    End(Origin<T>),
}

impl Rival {
    pub fn new<T>(checkpoint: &Checkpoint<T>, incarnation: u64) -> Self {
        Rival { age: checkpoint.age().0, incarnation, check: checkpoint.id.0, name: String::new() }
    }
}
