//! The reference by which a worker acts for the segment that set a timer.

use crate::terms::{Kept, Request, ToTerm};
use crate::vm::atoms;
use rewind_core::{LateStep, Ops, SegmentRef};
use rustler::{Encoder, Env, NifResult, Resource, ResourceArc, Term};
use std::panic::{RefUnwindSafe, UnwindSafe};

struct SegmentResource(SegmentRef<Kept>);

// As for a process's handle.
impl UnwindSafe for SegmentResource {}
impl RefUnwindSafe for SegmentResource {}

#[rustler::resource_impl]
impl Resource for SegmentResource {}

pub fn encode(env: Env<'_>, segment: SegmentRef<Kept>) -> Term<'_> {
    ResourceArc::new(SegmentResource(segment)).encode(env)
}

/// The third field is a receiver, the destination of a held message, or `on_commit`.
pub fn act_for(ops: &Ops<'_, Kept>, request: &Request<'_>) -> NifResult<impl ToTerm> {
    let body = request.keep(3)?;
    let step = match request.pid(2) {
        Ok(to) => LateStep::Post(to, body),
        Err(_) if atoms::on_commit() == request.term(2)? => LateStep::OnCommit(body),
        Err(_) => LateStep::Hold(request.get(2)?, body),
    };
    Ok(ops.act_for(&request.get::<&SegmentResource>(1)?.0, step))
}
