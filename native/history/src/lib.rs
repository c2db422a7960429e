//! Recorded histories: what is in one, and the file that holds it. `docs/debugging.md` has the layout.

#![forbid(unsafe_code)]

mod codec;
mod file;
mod model;
mod validate;

pub use codec::{Error, MAX_BYTES, MAX_ITEMS, VERSION, decode, encode};
pub use file::{read, write, write_atomically};
pub use model::*;
