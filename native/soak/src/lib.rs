//! Runs scripts on the engine, with no BEAM, and judges what it does.
//!
//! An [`Actor`] stands in for a managed process, and a [`World`] for the VM. There are three judges:
//!
//! | judge | knows | applies |
//! | --- | --- | --- |
//! | `paper` | `rewind-model`, in lockstep | until the case departs from the paper |
//! | `ledger` | a brute-force graph of steps | to joins and timeouts too, while actors sync at once |
//! | [`audit`] | the guarantees, as invariants | always, and under threads |

/// Fails the case with a message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}

mod actor;
mod audit;
mod case;
mod explore;
mod ledger;
mod paper;
mod shrink;
mod sim;
mod world;

pub use actor::{Actor, Outcome};
pub use audit::{audit, wind_down};
pub use case::{Act, Case, Turn};
pub use explore::{explore, small_programs};
pub use shrink::{Failure, shrink};
pub use sim::{Coverage, run, soak};
pub use world::World;

/// The error says what the engine did wrong.
pub type Verdict<T = ()> = Result<T, String>;
