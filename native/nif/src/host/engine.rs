//! The node's one engine.

use crate::terms::{Kept, unseen_checkpoint};
use crate::vm::atoms;
use rewind_core::Engine;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

pub static ENGINE: LazyLock<Engine<Kept>> = LazyLock::new(|| {
    Engine::with_peers(incarnation(), |checkpoint| unseen_checkpoint(checkpoint.clone(), atoms::undefined()))
});

/// Tells this run of the node from every other run of any node.
fn incarnation() -> u64 {
    RandomState::new().hash_one((std::time::SystemTime::now(), std::process::id()))
}
