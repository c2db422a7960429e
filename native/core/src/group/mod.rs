//! The rules by which a group changes: locking, posting, settling and undoing.
//!
//! They know nothing of who uses them. A recording hears of a change as an `Observer`, and other nodes
//! have their say through the [`Protocol`] of the [`Context`].

mod carry_on;
mod context;
mod limits;
mod locking;
mod losses;
mod mail;
mod readers;
mod setbacks;
mod settle;
mod standing_back;
mod steps;
mod tracked;
mod undo;

pub use context::Context;
pub(crate) use context::{Protocol, Undo};
pub use mail::Posted;
pub(crate) use mail::Showing;
pub(crate) use setbacks::CROWD;
