//! The requests about a checkpoint. A resource costs about as much as the rest of a check, so the
//! outermost transaction of a process has none until somebody inspects it.

use crate::host::{ENGINE, Handle};
use crate::terms::{Kept, Request, ToTerm, checkpoint_term, unseen_checkpoint};
use crate::vm::{atoms, from_pid, services};
use rewind_core::{CheckId, Checkpoint, Ops, Options};
use rustler::{Encoder, Env, Error, NifResult, Term};
use std::time::{Duration, Instant};

pub fn open<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, handle: &Handle, request: &Request<'a>) -> NifResult<Term<'a>> {
    if !services::is_serving() {
        return Ok(atoms::not_started().encode(env));
    }
    let options = Options {
        deadline: request.optional(1)?.and_then(|ms| Instant::now().checked_add(Duration::from_millis(ms))),
        max_events: request.optional(2)?.unwrap_or(u64::MAX),
        strict: request.get(3)?,
        serializable: request.get(4)?,
        transaction: request.get(5)?,
        attempt: request.get(6)?,
        age: request.optional(7)?.map(CheckId),
    };
    let (label, is_outermost) = (request.term(8)?, request.get(9)?);
    let checkpoint = ENGINE.checkpoint(&handle.me, options);
    let (term, kept) = match label.decode() {
        Ok(label) if is_outermost => {
            *handle.outermost.lock() = Some(checkpoint.clone());
            let id = checkpoint.id.0.encode(env);
            ((atoms::rewind_checkpoint(), id, id).encode(env), unseen_checkpoint(checkpoint.clone(), label))
        }
        _ => {
            let term = checkpoint_term(env, checkpoint.clone());
            (term, Kept::of(handle.me.pid, (term, label).encode(env)))
        }
    };
    Ok(ops.check(&checkpoint, kept).map(|point| (term, point.0).encode(env)).to_term(env))
}

/// Uses the checkpoint that the request names, by its resource or as the caller's outermost.
pub fn own<R>(handle: &Handle, request: &Request<'_>, with: impl FnOnce(&Checkpoint<Kept>) -> R) -> NifResult<R> {
    match request.get(1) {
        Ok(id) => handle.outermost.lock().as_deref().filter(|own| own.id == CheckId(id)).map(with).ok_or(Error::BadArg),
        Err(_) => Ok(with(request.checkpoint(1)?)),
    }
}

pub fn status<'a>(env: Env<'a>, checkpoint: &Checkpoint<Kept>) -> Term<'a> {
    (checkpoint.status().to_term(env), from_pid(env, checkpoint.owner()), checkpoint.options.attempt).encode(env)
}
