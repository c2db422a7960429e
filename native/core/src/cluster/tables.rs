//! What a node keeps outside any group: its peers, and the exchanges that are under way.

use super::exchanges::{Fanout, Origin, Participation, Round, Setback};
use super::frame::{Frame, Id, Node};
use super::peer::{Link, Peer, Session};
use crate::base::{Pid, SegId};
use crate::group::Context;
use crate::state::Process;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// Work that has to wait until no group is locked.
pub(super) enum Deferred<T> {
    /// From this node to itself.
    Frame(Frame),
    Setback(SegId, Setback),
    WaveEnded(Origin<T>),
    Look(Pid),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TieOutcome {
    Settled,
    Killed { wave: Id },
}

/// Kept for at least one patrol. Forgetting it costs a retry, never a wrong outcome.
#[derive(Default)]
pub(super) struct Recent {
    pub ended_ties: FxHashMap<Id, TieOutcome>,
    /// Which probe has come along which tie.
    pub probed: FxHashSet<(Id, Id)>,
}

pub(super) struct Tables<T> {
    pub incarnation: u64,
    serial: u64,
    pub peers: BTreeMap<String, Peer<T>>,
    pub deferred: VecDeque<Deferred<T>>,
    /// How many threads will look at `deferred` again.
    pub working: usize,
    /// The process at this end of each tie, and its session.
    pub ties: FxHashMap<Id, (Pid, Session)>,
    /// Senders whose stable messages could overtake a post that the importer has yet to deliver.
    pub unconfirmed: FxHashMap<Id, (Arc<Process<T>>, Session)>,
    /// Proxies whose released messages a worker may still be carrying.
    pub relaying: Vec<Arc<Process<T>>>,
    pub rounds: BTreeMap<Id, Round>,
    pub parts: BTreeMap<Id, Participation>,
    /// What others may ask about: whether a round has committed.
    pub outcomes: BTreeMap<Id, bool>,
    /// The unanswered kills, each with the fanout that it belongs to.
    pub kills: BTreeMap<Id, (Id, Session)>,
    pub fanouts: FxHashMap<Id, Fanout<T>>,
    /// This patrol's, and the last one's.
    pub recent: [Recent; 2],
    pub patrols: u64,
    /// The patrol before which a session was last lost, and a nudge may have been.
    pub last_loss: u64,
}

impl<T> Default for Tables<T> {
    fn default() -> Self {
        Tables {
            incarnation: 0,
            serial: 0,
            peers: BTreeMap::new(),
            deferred: VecDeque::new(),
            working: 0,
            ties: FxHashMap::default(),
            unconfirmed: FxHashMap::default(),
            relaying: Vec::new(),
            rounds: BTreeMap::new(),
            parts: BTreeMap::new(),
            outcomes: BTreeMap::new(),
            kills: BTreeMap::new(),
            fanouts: FxHashMap::default(),
            recent: Default::default(),
            patrols: 0,
            last_loss: 0,
        }
    }
}

impl<T> Tables<T> {
    pub fn fresh(&mut self) -> Id {
        self.serial += 1;
        Id { node: self.incarnation, serial: self.serial }
    }

    pub fn me(&self) -> Node {
        Node { name: String::new(), incarnation: self.incarnation }
    }

    pub fn link(&self, name: &str) -> Option<&Arc<Link>> {
        self.peers.get(name)?.link.as_ref()
    }

    pub fn is_up(&self, link: &Link) -> bool {
        self.link(&link.node.name).is_some_and(|live| live.session == link.session)
    }

    pub fn tie_outcome(&self, tie: Id) -> Option<TieOutcome> {
        self.recent.iter().find_map(|recent| recent.ended_ties.get(&tie).copied())
    }

    /// Sends to a node, which may be this one, and has it dialled if need be.
    pub fn send(&mut self, cx: &Context<'_, T>, to: &Node, frame: Frame) {
        if to.incarnation == self.incarnation {
            self.defer(cx, Deferred::Frame(frame));
        } else {
            if !self.peers.contains_key(&to.name) {
                self.peers.insert(to.name.clone(), Peer::default());
            }
            self.push(cx, &to.name, frame, None);
        }
    }

    /// Sends in this session or not at all, and says which.
    pub fn send_on(&mut self, cx: &Context<'_, T>, link: &Link, frame: Frame) -> bool {
        let is_up = self.is_up(link);
        if is_up {
            self.push(cx, &link.node.name, frame, None);
        }
        is_up
    }

    /// Leaves the frame for the next packet or patrol. It is dropped if there is no session.
    pub fn send_lazily(&mut self, cx: &Context<'_, T>, name: &str, frame: Frame) {
        if let Some(peer) = self.peers.get_mut(name).filter(|peer| peer.link.is_some()) {
            peer.outbox.push_back((frame, None));
            cx.keep_patrolling();
        }
    }

    pub fn push(&mut self, cx: &Context<'_, T>, name: &str, frame: Frame, body: Option<T>) {
        if let Some(peer) = self.peers.get_mut(name) {
            peer.outbox.push_back((frame, body));
            peer.summon(cx.host, name);
        }
    }

    pub fn defer(&mut self, cx: &Context<'_, T>, work: Deferred<T>) {
        self.deferred.push_back(work);
        if self.working == 0 && self.deferred.len() == 1 {
            cx.host.summon_carrier(None, "");
        }
    }

    /// Whether the patrol has anything to do here.
    pub fn is_busy(&self) -> bool {
        !self.parts.is_empty()
            || !self.deferred.is_empty()
            || self.recent.iter().any(|recent| !recent.ended_ties.is_empty() || !recent.probed.is_empty())
            || self.peers.values().any(|peer| !peer.outbox.is_empty())
    }
}
