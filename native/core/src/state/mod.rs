//! What the engine keeps: processes, checkpoints, groups of segments, and the tables of the node.
//!
//! A process points to its group, whose members and checkpoints point back to processes. Those four
//! files are the one cycle.

mod blocking;
mod change;
mod checkpoint;
mod graph;
mod group;
mod jobs;
mod member;
mod pending;
mod pool;
mod process;
mod registry;
mod remote;
mod segment;
mod stamps;

pub(crate) use blocking::Workers;
pub(crate) use change::Change;
pub use checkpoint::Checkpoint;
pub(crate) use checkpoint::{Check, Delay};
pub(crate) use graph::{Direction, Through};
pub(crate) use group::{Group, LARGE, Observer, Shared};
pub(crate) use jobs::Relay;
pub use jobs::{Job, WORKERS, Work, worker_for};
pub(crate) use member::{ASKED, Holdup, Member, Standstill, Waiter};
pub use pending::Callee;
pub(crate) use process::StandingBack;
pub(crate) use process::after_delivery;
pub use process::{Process, Role};
pub(crate) use registry::{OFF, ON, Registry, STOPPING};
pub(crate) use remote::RemoteTies;
pub use segment::Hook;
pub(crate) use segment::{Edge, Event, Origin, Segment, Step, TrackedCall};
pub(crate) use stamps::Child;
