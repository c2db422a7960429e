//! The requests that are not about the caller: inspection, and those of the workers and the janitor.

use super::witness::Witness;
use super::{checkpoint, cluster, timers};
use crate::host::{ENGINE, respond, with_ops};
use crate::terms::{Kept, Request, ToTerm, dispatch};
use crate::vm::{atoms, logging, services, to_pid};
use parking_lot::Mutex;
use rewind_core::{Cause, Job, Ops, Role, WORKERS};
use rustler::{Encoder, Env, Error, NifResult, Resource, ResourceArc, Term};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

/// A job that a worker has taken. It is finished even if the worker dies.
struct Taken(Mutex<Option<Job<Kept>>>);

impl UnwindSafe for Taken {}
impl RefUnwindSafe for Taken {}

#[rustler::resource_impl]
impl Resource for Taken {
    fn destructor(self, env: Env<'_>) {
        if let Some(job) = self.0.into_inner() {
            with_ops(env, false, |ops| ops.abandon_job(job));
        }
    }
}

#[rustler::nif]
fn ask<'a>(env: Env<'a>, request: Term<'a>) -> NifResult<Term<'a>> {
    respond(env, false, |ops| serve(env, ops, false, &Request::new(request)?))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn ask_dirty<'a>(env: Env<'a>, request: Term<'a>) -> NifResult<Term<'a>> {
    respond(env, true, |ops| serve(env, ops, true, &Request::new(request)?))
}

fn serve<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, dirty: bool, request: &Request<'a>) -> NifResult<Term<'a>> {
    let copy = |kept: &Kept| kept.encode(env);
    let heavy = atoms::heavy().encode(env);
    Ok(dispatch!(request, {
        next_job => match ENGINE.next_job(request.get(1)?, dirty) {
            Ok(Some(job)) => (job.work.to_term(env), ResourceArc::new(Taken(Mutex::new(Some(job))))).encode(env),
            other => other.map(|_| None::<bool>).to_term(env),
        },
        finish => request.get::<&Taken>(1)?.0.lock().take().map(|job| ops.finish_job(job)).to_term(env),
        cluster => cluster::serve(env, ops, dirty, &Request::new(request.term(1)?)?)?,
        status => checkpoint::status(env, request.checkpoint(1)?),
        role => match ENGINE.find(request.pid(1)?).map_or(Role::Unknown, |process| process.role()) {
            Role::Unknown => atoms::unknown(),
            Role::Receiver => atoms::receiver(),
            Role::Server => atoms::server(),
        }.encode(env),
        restoring => ENGINE.find(request.pid(1)?).map_or(Ok(false), |process| ops.is_restoring(&process)).to_term(env),
        gone => ops.gone(request.pid(1)?).to_term(env),
        info => ops.info(request.checkpoint(1)?, copy).to_term(env),
        history => ops.history(request.checkpoint(1)?, copy).to_term(env),
        expire => ops.expire(request.checkpoint(1)?, Cause::Timeout).to_term(env),
        act_for => timers::act_for(ops, request)?.to_term(env),
        stats => ENGINE.stats().to_term(env),
        patrol => if dirty {
            ops.patrol_and(Duration::from_millis(request.get(1)?), request.get(2)?).encode(env)
        } else {
            heavy
        },
        shut_down => if dirty {
            services::stop_serving();
            ops.shut_down().to_term(env)
        } else {
            heavy
        },
        workers => WORKERS.encode(env),
        enlist => {
            let worker = |number| usize::try_from(number).ok().filter(|number| *number < WORKERS);
            let who = request.optional(1)?.map_or(Some(services::JANITOR), worker);
            services::enlist(who.ok_or(Error::BadArg)?, to_pid(env.pid().encode(env))?).to_term(env)
        },
        log_level => logging::set_debug(request.get(1)?).to_term(env),
        witness => ResourceArc::new(Witness::default()).encode(env),
        sightings => request.get::<&Witness>(1)?.sightings(env),
        dismiss => request.get::<&Witness>(1)?.dismiss().to_term(env),
        copy => request.keep(1)?.copy_to(env),
    }))
}
