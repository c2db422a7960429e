//! A process's handle on the engine, and the NIFs that run even while nothing is speculative.

use crate::ENGINE;
use crate::beam::{to_pid, with_ops};
use crate::kept::Kept;
use rewind_core::Process;
use rustler::{Encoder, Env, Error, NifResult, Resource, ResourceArc, Term};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub struct Handle(Arc<Process<Kept>>);

// The engine's locks do not poison, and a panic is reported to the caller as an error.
impl UnwindSafe for Handle {}
impl RefUnwindSafe for Handle {}

#[rustler::resource_impl]
impl Resource for Handle {}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.0.detach() {
            ENGINE.forget(&self.0);
        }
    }
}

/// The calling process, given its own handle. Another's is a bad argument.
pub fn caller<'a>(handle: Term<'a>) -> NifResult<&'a Arc<Process<Kept>>> {
    let env = handle.get_env();
    let Handle(process) = handle.decode::<&Handle>()?;
    if process.pid == to_pid(env.pid().encode(env))? { Ok(process) } else { Err(Error::BadArg) }
}

/// Only a reference is worth carrying in a wake-up: it keeps the receive's mailbox skip.
pub fn park_on(process: &Process<Kept>, key: Term<'_>) -> bool {
    process.park(|slot| {
        match slot {
            _ if !key.is_ref() => return false,
            Some(kept) => kept.replace(key),
            None => *slot = Some(Kept::new(key)),
        }
        true
    })
}

/// A process asks twice only if its dictionary has been erased, and the answer then says so.
#[rustler::nif]
fn attach(env: Env<'_>) -> NifResult<Term<'_>> {
    let process = ENGINE.process(to_pid(env.pid().encode(env))?);
    let again = process.attach();
    let handle = ResourceArc::new(Handle(process)).encode(env);
    Ok(if again { (crate::atoms::erased(), handle).encode(env) } else { handle })
}

#[rustler::nif]
fn park<'a>(handle: Term<'a>, key: Term<'a>) -> NifResult<bool> {
    Ok(park_on(caller(handle)?, key))
}

#[rustler::nif]
fn unpark(handle: Term<'_>) -> NifResult<bool> {
    Ok(caller(handle)?.unpark())
}

#[rustler::nif]
fn is_engaged<'a>(env: Env<'a>, pid: Term<'a>) -> bool {
    ENGINE.is_active() && to_pid(pid).is_ok_and(|pid| with_ops(env, false, |ops| ops.is_engaged(pid)))
}
