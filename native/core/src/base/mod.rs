//! The engine's words, its host, and the small mechanisms that know nothing of a group.

mod error;
mod host;
mod ids;
mod laggards;
mod post;
mod rewind;
mod stamp;
mod stats;
mod status;
mod sync;
mod wake_flag;

pub use error::Error;
pub use host::{Aspect, Host, Wake};
pub use ids::{CallId, CheckId, Pid, Point, PostId, SegId, TapeId};
pub use laggards::Laggard;
pub(crate) use laggards::{Awaited, Laggards};
pub use post::{Parcel, Route};
pub(crate) use post::{Post, parcel};
pub use rewind::{Failure, Mode, Receipt, Rewind};
pub(crate) use stamp::{Issued, Stamp};
pub use stats::Stats;
pub(crate) use stats::{Counter, Counters};
pub use status::{Cause, Options, Status};
pub(crate) use sync::{AtomicBool, AtomicU8, AtomicU64, Mutex, MutexGuard, Table, lock_briefly};
pub(crate) use wake_flag::WakeFlag;
