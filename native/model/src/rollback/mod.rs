//! The rollback semantics.
//!
//! [`System::forward`], [`System::backward`] and [`System::delay`] each apply one rule.
//! [`System::advance`] is the strategy that Rewind follows: one forward step, then the whole of any
//! rollback that it starts, then every delayed commit that can settle.

mod backward;
mod carry_on;
mod forward;
mod project;
mod repairs;
mod system;

pub use repairs::Repairs;
pub use system::{Checkpoints, Delayed, Item, Label, Message, Move, Process, Stuck, System};
