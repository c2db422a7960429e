//! The Rewind engine: checkpoint tables, histories, commit propagation and rollback.
//!
//! The engine makes every decision and touches no process. It is generic over the terms it keeps
//! (`T`), and acts through a [`Host`], so it runs without a BEAM.
//!
//! A speculative history is cut into *segments*, one per restore point. Segments form a graph: a
//! rollback removes what its checkpoint reaches, and a segment is stable once no open checkpoint
//! reaches it. Connected segments share a *group*, which is the unit of locking.
//!
//! A speculative message is a *post*. It stays in the engine until its receiver learns of it
//! ([`Ops::sync`]) and consumes it ([`Ops::take`]), its sender turns stable and it is delivered
//! bare, or it is withdrawn. An outsider is simply a process that never takes its posts.
//!
//! Start at [`Engine::ops`]. An operation that fails changes nothing. After [`Error::Rewound`]
//! the process calls [`Ops::sync`] to learn where to go back to.

#![forbid(unsafe_code)]

#[path = "base/wake_flag.rs"]
mod bell;
#[path = "state/checkpoint.rs"]
mod checkpoint;
pub mod cluster;
#[path = "group/locking.rs"]
mod engine;
mod group;
#[path = "base/host.rs"]
mod host;
#[path = "base/ids.rs"]
mod ids;
#[path = "state/jobs.rs"]
mod jobs;
#[path = "base/laggards.rs"]
mod laggards;
mod ops;
#[path = "state/pending.rs"]
mod pending;
#[path = "state/process.rs"]
mod process;
#[path = "ops/stamps.rs"]
mod stamp;
#[path = "base/stats.rs"]
mod stats;
#[path = "base/sync.rs"]
mod sync;
mod tape;

pub use checkpoint::{Cause, Checkpoint, Options, Status};
pub use engine::{Engine, Error, Ops};
pub use group::Mode;
pub use host::{Host, Wake};
pub use ids::{CheckId, Pid, Point, PostId, SegId};
pub use jobs::{Job, Parcel, WORKERS, Work, worker_for};
pub use laggards::Laggard;
pub use ops::*;
pub use pending::Callee;
pub use process::{Process, Role};
pub use stamp::CallId;
pub use stats::Stats;
pub use tape::{Aspect, Note, Site, Tape};
