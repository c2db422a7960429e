//! What nodes say to each other, and its encoding. Any change here needs a new [`VERSION`].

use crate::base::{Cause, Pid, SegId};
use serde::{Deserialize, Serialize};

pub const VERSION: u8 = 2;
const MAGIC: &[u8; 3] = b"RWC";
/// Bounds what a malformed length can make the decoder allocate.
const LIMIT: usize = 1 << 26;

/// A tie, round, wave or probe. `node` is the incarnation that made it, so ids outlast restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Id {
    pub node: u64,
    pub serial: u64,
}

/// One run of one engine. A node does not know its own name, and leaves it empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Node {
    pub name: String,
    pub incarnation: u64,
}

/// A segment of some node. Only that node can make anything of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Address {
    node: u64,
    pid: u64,
    serial: u64,
}

impl Address {
    pub fn new(node: u64, seg: SegId) -> Self {
        Address { node, pid: seg.pid.0, serial: seg.serial }
    }

    pub fn on(self, node: u64) -> Option<SegId> {
        (self.node == node).then_some(SegId { pid: Pid(self.pid), serial: self.serial })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Tell,
    /// The sender may block on the receiver.
    Ask,
    Call,
    /// The sender has ended.
    Notice,
    /// The receiver is a spawn of the sender.
    Spawn,
    /// What the sender has had held for the receiver is let through.
    LetThrough,
}

impl Kind {
    /// Whether the sender may block on the receiver.
    pub(crate) fn is_awaited(self) -> bool {
        matches!(self, Kind::Ask | Kind::Call | Kind::Spawn)
    }
}

/// What an importer has to know of the exported segment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Terms {
    /// The tie of an earlier segment of the same process.
    pub after: Option<Id>,
    pub cover: Option<Address>,
    /// The tie itself or, if a proxy is passed on, the tie that it stands for.
    pub identity: Id,
    pub strict: bool,
    pub serializable: bool,
}

/// One end of a tie has been sealed, so the other end has to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Claim {
    pub tie: Id,
    pub peer: Node,
    /// From an importer: how many posts it has had, if none of them is still waiting.
    pub read: Option<u64>,
}

/// A checkpoint that may have to be run again. The greatest is the youngest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Rival {
    pub age: u64,
    pub incarnation: u64,
    pub check: u64,
    pub name: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Promise {
    pub claims: Vec<Claim>,
    /// The serializable checkpoints among what has been sealed.
    pub rivals: Vec<Rival>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Objection {
    /// An open checkpoint reaches the tie. A nudge follows once none does.
    Open,
    /// The tie is broken, or news of it is on its way.
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Request {
    pub round: Id,
    pub ties: Vec<Id>,
    /// Some of the other nodes without whose promise the round cannot commit.
    pub others: Vec<Node>,
    pub seed: Address,
    /// The commit has been postponed too often: what is open in its way is to be run again.
    pub urgent: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Wave {
    pub id: Id,
    #[serde(with = "CauseOnWire")]
    pub cause: Cause,
    /// For how many more hops it collects what the owner has to keep depending on.
    pub reach: u8,
    /// The dead segment depended on another checkpoint that the wave has undone whole.
    pub void: bool,
}

/// A live segment that a dead one depended on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Heir {
    pub tie: Id,
    /// The dead one had consumed its message, so the wave undoes a step of another checkpoint.
    pub tainted: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Probe {
    pub id: Id,
    /// The segment that is waited for, and the pid that waits.
    pub waiter: Address,
    pub youngest: Option<Rival>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Frame {
    Hello {
        incarnation: u64,
    },
    /// Asks for a `Pong`, whose packet number shows whether a refused packet was a real one.
    Ping,
    Pong,

    Tie {
        tie: Id,
        terms: Terms,
    },
    /// Its body is the next term of the packet.
    Post {
        tie: Id,
        kind: Kind,
        may_queue: bool,
    },
    /// The exported segment is stable.
    Release {
        tie: Id,
        confirm: bool,
    },
    Released {
        tie: Id,
    },
    /// The exported segment is undone.
    Kill {
        tie: Id,
        wave: Wave,
        heirs: Vec<Heir>,
        /// The tie of a serializable step that goes on with what it has seen of this.
        reader: Option<Id>,
    },
    Killed {
        tie: Id,
    },
    /// The importer will never promise this tie.
    Fail {
        tie: Id,
        #[serde(with = "CauseOnWire")]
        cause: Cause,
    },

    Prepare(Request),
    Vote {
        round: Id,
        vote: Result<Promise, Objection>,
    },
    Decide {
        round: Id,
        commit: bool,
        /// The `read` of the claims on the receiver's exports.
        read: Vec<(Id, u64)>,
    },
    Done {
        round: Id,
    },
    Forget {
        round: Id,
    },
    Nudge {
        seed: Address,
    },
    /// From a node in doubt. The round cannot commit without the promise of `required`.
    Ask {
        round: Id,
        required: Option<u64>,
    },

    Probe {
        tie: Id,
        probe: Probe,
    },
    Rerun {
        check: Id,
        deadlock: bool,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Cause")]
enum CauseOnWire {
    Owner,
    Dependency,
    Deadlock,
    Timeout,
    MaxEvents,
    Lost(#[serde(skip, default = "somebody_abroad")] Pid),
    Nodedown,
}

/// A pid means nothing to another node.
fn somebody_abroad() -> Pid {
    Pid::proxy(1)
}

/// Why a packet is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Malformed,
    /// The peer speaks this version.
    Version(u8),
    /// The session is over, or has lost a packet and has to be closed.
    Broken,
}

fn config() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<LIMIT>()
}

pub(crate) fn encode(number: u64, frames: &[Frame]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    bytes.extend(MAGIC);
    bytes.push(VERSION);
    if let Err(error) = bincode::serde::encode_into_std_write((number, frames), &mut bytes, config()) {
        log::error!("a packet for another node cannot be encoded: {error}");
    }
    bytes
}

pub(crate) fn decode(bytes: &[u8]) -> Result<(u64, Vec<Frame>), Refusal> {
    match bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first) {
        Some((&VERSION, rest)) => match bincode::serde::decode_from_slice(rest, config()) {
            Ok((packet, length)) if length == rest.len() => Ok(packet),
            _ => Err(Refusal::Malformed),
        },
        Some((&other, _)) => Err(Refusal::Version(other)),
        None => Err(Refusal::Malformed),
    }
}
