//! Terms: keeping, decoding, encoding and printing them. Nothing here calls the engine.

mod checkpoint;
mod decode;
mod encode;
mod kept;
pub mod print;
pub mod show;
pub mod ticket;

pub use checkpoint::{CheckpointRef, checkpoint_term, unseen_checkpoint};
pub use decode::Request;
pub(crate) use decode::dispatch;
pub use encode::ToTerm;
pub use kept::Kept;
pub use show::Preview;
pub use ticket::{Lease, Ticket};
