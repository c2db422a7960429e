//! Tickets, which stand in the engine for the terms that `rewind_store` holds.

use super::show::Preview;
use crate::vm::{send, to_pid, tuple_fields};
use parking_lot::Mutex;
use rustler::types::tuple::make_tuple;
use rustler::{Encoder, Env, NifResult, Resource, ResourceArc, Term};
use std::cell::Cell;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

mod names {
    rustler::atoms!(stored = "$rewind_stored", rewind_store, forget, deliver);
}

static ISSUED: AtomicU64 = AtomicU64::new(0);
static OUTSTANDING: AtomicU64 = AtomicU64::new(0);

thread_local!(static HANDED_OUT: Cell<bool> = const { Cell::new(false) });

/// The store holds the term for as long as this exists.
pub struct Ticket {
    pub id: u64,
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
pub struct Lease(Mutex<Option<ResourceArc<Ticket>>>);

impl UnwindSafe for Lease {}
impl RefUnwindSafe for Lease {}

#[rustler::resource_impl]
impl Resource for Lease {}

impl Lease {
    /// With the id of its ticket.
    pub fn issue(preview: Preview) -> (u64, ResourceArc<Lease>) {
        let ticket = Ticket { id: ISSUED.fetch_add(1, SeqCst), preview };
        OUTSTANDING.fetch_add(1, SeqCst);
        (ticket.id, ResourceArc::new(Lease(Mutex::new(Some(ResourceArc::new(ticket))))))
    }

    /// False if it had ended.
    pub fn end(&self) -> bool {
        self.0.lock().take().is_some()
    }
}

pub fn is_any_outstanding() -> bool {
    OUTSTANDING.load(SeqCst) > 0
}

fn tell_store(env: Env<'_>, message: impl Encoder) {
    if let Some(Ok(store)) = env.whereis_pid(names::rewind_store()).map(|pid| to_pid(pid.encode(env))) {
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

/// The result of the present request may have a ticket in it.
pub fn note_handed_out() {
    HANDED_OUT.set(true);
}

/// Marks the result if `rewind_engine` has to look for tickets in it.
pub fn mark_handed_out<'a>(env: Env<'a>, serve: impl FnOnce() -> NifResult<Term<'a>>) -> NifResult<Term<'a>> {
    HANDED_OUT.with(|handed_out| {
        handed_out.set(false);
        let result = serve()?;
        Ok(if handed_out.get() { (names::stored(), result).encode(env) } else { result })
    })
}

/// Has the store send the message, which may then arrive after later ones.
pub fn deliver(env: Env<'_>, to: Term<'_>, message: Term<'_>) {
    tell_store(env, (names::deliver(), to, message));
}
