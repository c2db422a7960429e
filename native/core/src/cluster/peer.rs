//! Another node: the session with it, and the frames on their way to and from it.

use super::frame::{Frame, Node};
use crate::base::{Host, Pid, Route};
use std::collections::VecDeque;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session(pub u64);

/// A peer, for as long as one session with it lasts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Link {
    pub node: Node,
    pub session: Session,
}

/// The body of a post, with the local process that the host has found for it, if any.
pub struct Inbound<T> {
    pub to: Option<Pid>,
    pub route: Route,
    pub body: T,
}

pub(super) struct Peer<T> {
    /// Without one, the peer is being dialled.
    pub carrier: Option<(Session, Pid)>,
    /// Set by the peer's hello.
    pub link: Option<Arc<Link>>,
    pub outbox: VecDeque<(Frame, Option<T>)>,
    pub inbox: VecDeque<(Frame, Option<Inbound<T>>)>,
    /// The carrier is going to empty the outbox.
    pub summoned: bool,
    /// Something in the outbox cannot wait for other traffic.
    pub urgent: bool,
    pub sent: u64,
    pub received: u64,
}

impl<T> Default for Peer<T> {
    fn default() -> Self {
        let (outbox, inbox) = Default::default();
        Peer { carrier: None, link: None, outbox, inbox, summoned: false, urgent: false, sent: 0, received: 0 }
    }
}

impl<T> Peer<T> {
    pub fn summon(&mut self, host: &dyn Host<T>, name: &str) {
        self.urgent = true;
        if !std::mem::replace(&mut self.summoned, true) {
            host.summon_carrier(self.carrier.map(|(_, pid)| pid), name);
        }
    }
}
