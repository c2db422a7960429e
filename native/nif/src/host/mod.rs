//! The engine in the BEAM: its one instance, its host, and the handles that processes have on it.

mod beam;
mod engine;
pub mod handle;
pub mod tapes;

pub use beam::{is_in_engine, respond, with_ops};
pub use engine::ENGINE;
pub use handle::{Handle, Me, caller};
pub use tapes::TapeRef;
