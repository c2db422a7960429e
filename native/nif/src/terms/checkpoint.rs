//! Checkpoints as terms.

use super::kept::Kept;
use crate::vm::atoms;
use rewind_core::Checkpoint;
use rustler::{Atom, Encoder, Env, Resource, ResourceArc, Term};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub struct CheckpointRef(pub Arc<Checkpoint<Kept>>);

// The engine's locks do not poison, and a panic is reported to the caller as an error.
impl UnwindSafe for CheckpointRef {}
impl RefUnwindSafe for CheckpointRef {}

#[rustler::resource_impl]
impl Resource for CheckpointRef {}

pub fn checkpoint_term(env: Env<'_>, checkpoint: Arc<Checkpoint<Kept>>) -> Term<'_> {
    (atoms::rewind_checkpoint(), checkpoint.id.0, ResourceArc::new(CheckpointRef(checkpoint))).encode(env)
}

/// What the engine calls a checkpoint that no process has as a term yet.
pub fn unseen_checkpoint(checkpoint: Arc<Checkpoint<Kept>>, label: Atom) -> Kept {
    Kept::later(move |env| (checkpoint_term(env, checkpoint), label).encode(env))
}
