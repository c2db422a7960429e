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
//!
//! Each folder is a layer, and uses only those below it. `native/check-layers.sh` checks that.
//!
//! | layer | holds |
//! | --- | --- |
//! | `ops` | the [`Engine`], and an operation for each request |
//! | `tape`, `cluster` | recording, and the protocol between nodes. Neither uses the other |
//! | `group` | the rules by which a group changes |
//! | `state` | processes, checkpoints, groups and the tables of the node |
//! | `base` | ids, results and the [`Host`] |

#![forbid(unsafe_code)]

mod base;
pub mod cluster;
mod group;
mod ops;
mod state;
mod tape;

pub use base::{
    Aspect, CallId, Cause, CheckId, Error, Failure, Host, Laggard, Mode, Options, Parcel, Pid, Point, PostId, Receipt,
    Rewind, Route, SegId, Stats, Status, TapeId, Wake,
};
pub use group::Posted;
pub use ops::*;
pub use state::{Callee, Checkpoint, Hook, Job, Process, Role, WORKERS, Work, worker_for};
pub use tape::{Note, Site, Tape};
