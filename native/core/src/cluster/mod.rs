//! Checkpoints that span nodes. `docs/distribution.md` gives the protocol and its limits.
//!
//! A *tie* joins a segment that has sent to another node, its *export*, to a *proxy* there, its
//! *import*. A proxy is the one segment of a checkpoint that no process can close, so the rest of
//! the engine treats what depends on it as it treats any speculative history.
//!
//! | module | what happens to ties |
//! | --- | --- |
//! | [`mail`] | they are made, and carry posts |
//! | [`round`] | a two-phase commit settles a set of them that nothing open reaches |
//! | [`wave`] | a rollback kills them |
//! | [`failure`] | a lost process or session breaks them |
//! | [`doubt`] | a round's coordinator is lost |
//! | [`probe`] | wait cycles are followed along them |
//!
//! A group with ties has a [`border`]. Only such a group calls on the protocol, in [`upkeep`].
//! Lock order: a group, then the node's [`tables`].

mod border;
mod doubt;
mod exchanges;
mod failure;
mod frame;
mod mail;
mod node;
mod peer;
mod probe;
mod round;
mod seal;
mod session;
mod tables;
mod upkeep;
mod wave;

pub use doubt::Abroad;
pub use frame::{Kind, Refusal, VERSION};
pub use mail::{CarrierTask, Exported};
pub use node::{Cluster, ClusterOps};
pub use peer::{Inbound, Session};
pub use session::{Packet, Progress};
