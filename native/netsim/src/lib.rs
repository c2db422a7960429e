//! Real engines on a simulated network, driven by a seed.
//!
//! A [`Sim`] spreads one of the model's programs over the nodes and injects a [`Fault`] at a chosen
//! step. What the processes are left having done must be a derivation in the model's standard
//! semantics: the paper's soundness theorem, which two nodes that disagree would break.

mod actor;
pub mod net;
mod oracle;
pub mod scale;
mod sim;
mod sweep;

pub use sim::{Fault, Outcome, Sim};
pub use sweep::{Coverage, sweep};
