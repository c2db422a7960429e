//! The handle by which a worker acts for the step that set a timer.

use crate::terms::{Kept, Request, ToTerm};
use crate::vm::atoms;
use rewind_core::{Deed, Deputy, Ops};
use rustler::{Encoder, Env, NifResult, Resource, ResourceArc, Term};
use std::panic::{RefUnwindSafe, UnwindSafe};

struct DeputyRef(Deputy<Kept>);

// As for a process's handle.
impl UnwindSafe for DeputyRef {}
impl RefUnwindSafe for DeputyRef {}

#[rustler::resource_impl]
impl Resource for DeputyRef {}

pub fn encode(env: Env<'_>, deputy: Deputy<Kept>) -> Term<'_> {
    ResourceArc::new(DeputyRef(deputy)).encode(env)
}

/// The third field is a receiver, the destination of a held message, or `on_commit`.
pub fn act_for(ops: &Ops<'_, Kept>, request: &Request<'_>) -> NifResult<impl ToTerm> {
    let body = request.keep(3)?;
    let deed = match request.pid(2) {
        Ok(to) => Deed::Post(to, body),
        Err(_) if atoms::on_commit() == request.term(2)? => Deed::OnCommit(body),
        Err(_) => Deed::Hold(request.get(2)?, body),
    };
    Ok(ops.act_for(&request.get::<&DeputyRef>(1)?.0, deed))
}
