//! Tickets, which stand in the engine for the terms that `rewind_store` holds.

use crate::beam::{send, with_ops};
use crate::decode::tuple_fields;
use crate::kept::Kept;
use crate::record::Preview;
use parking_lot::Mutex;
use rewind_core::Ops;
use rustler::types::tuple::make_tuple;
use rustler::{Encoder, Env, NifResult, Resource, ResourceArc, Term};
use std::cell::Cell;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

mod names {
    rustler::atoms!(stored = "$rewind_stored", rewind_store, forget, deliver, none);
}

static ISSUED: AtomicU64 = AtomicU64::new(0);
static OUTSTANDING: AtomicU64 = AtomicU64::new(0);

thread_local!(static HANDED_OUT: Cell<bool> = const { Cell::new(false) });

/// The store holds the term for as long as this exists.
pub struct Ticket {
    id: u64,
    pub preview: Preview,
}

#[rustler::resource_impl]
impl Resource for Ticket {
    fn destructor(self, env: Env<'_>) {
        OUTSTANDING.fetch_sub(1, SeqCst);
        tell_store(env, (names::forget(), self.id));
    }
}

/// A ticket on its way into the engine. A sender may not collect its garbage for a long time, so it
/// never has the ticket itself, and ends the lease after its request.
struct Lease(Mutex<Option<ResourceArc<Ticket>>>);

impl UnwindSafe for Lease {}
impl RefUnwindSafe for Lease {}

#[rustler::resource_impl]
impl Resource for Lease {}

fn tell_store(env: Env<'_>, message: impl Encoder) {
    if let Some(Ok(store)) = env.whereis_pid(names::rewind_store()).map(|pid| crate::beam::to_pid(pid.encode(env))) {
        send(env, store, message.encode(env));
    }
}

/// A ticket or its lease is a whole term, or the last field of a tuple that the library has made around it.
pub fn ticket_in(term: Term<'_>) -> Option<ResourceArc<Ticket>> {
    let last = tuple_fields(term).and_then(|mut fields| fields.next_back()).unwrap_or(term);
    if !last.is_ref() {
        return None;
    }
    last.decode().ok().or_else(|| last.decode::<&Lease>().ok()?.0.lock().clone())
}

/// A copy of the term, with the ticket where [`ticket_in`] has found it.
pub fn with_ticket<'a>(env: Env<'a>, term: Term<'_>, ticket: &ResourceArc<Ticket>) -> Term<'a> {
    let Some(mut fields) = tuple_fields(term) else { return ticket.encode(env) };
    fields.next_back();
    make_tuple(env, &Vec::from_iter(fields.map(|field| field.in_env(env)).chain([ticket.encode(env)])))
}

/// Has the store send the message, which may then arrive after later ones.
pub fn deliver(env: Env<'_>, to: Term<'_>, message: &Kept) {
    tell_store(env, (names::deliver(), to, message.copy_to(env)));
}

/// The result of the present request may have a ticket in it.
pub fn note_handed_out() {
    HANDED_OUT.set(true);
}

/// As [`with_ops`], and marks a result in which `rewind_engine` has to look for tickets.
pub fn respond<'a>(
    env: Env<'a>,
    dirty: bool,
    serve: impl FnOnce(Ops<'_, Kept>) -> NifResult<Term<'a>>,
) -> NifResult<Term<'a>> {
    HANDED_OUT.with(|handed_out| {
        handed_out.set(false);
        let result = with_ops(env, dirty, serve)?;
        Ok(if handed_out.get() { (names::stored(), result).encode(env) } else { result })
    })
}

#[rustler::nif]
fn lease_ticket(term: Term<'_>) -> (u64, ResourceArc<Lease>) {
    let ticket = Ticket { id: ISSUED.fetch_add(1, SeqCst), preview: Preview::of(term) };
    OUTSTANDING.fetch_add(1, SeqCst);
    (ticket.id, ResourceArc::new(Lease(Mutex::new(Some(ResourceArc::new(ticket))))))
}

#[rustler::nif]
fn end_lease(lease: ResourceArc<Lease>) -> bool {
    lease.0.lock().take().is_some()
}

#[rustler::nif]
fn ticket_id(term: Term<'_>) -> Term<'_> {
    let env = term.get_env();
    term.decode::<&Ticket>().map_or(names::none().encode(env), |ticket| ticket.id.encode(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn tickets_lost(env: Env<'_>) -> bool {
    let any = OUTSTANDING.load(SeqCst) > 0;
    if any {
        with_ops(env, true, |ops| ops.shut_down());
    }
    any
}
