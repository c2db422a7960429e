//! The emulator's interface: atoms, pids, signals, memory and the log. Nothing here keeps a term.

mod allocator;
pub mod atoms;
pub mod courier;
pub mod logging;
mod pids;
pub mod raw_nif;
pub mod services;
mod signals;
mod tuples;

pub use pids::{from_pid, to_pid, whereis};
pub(crate) use raw_nif::export_raw;
pub use signals::{send, send_by};
pub use tuples::tuple_fields;
