//! The NIFs of `rewind_store`.

use crate::host::{tapes, with_ops};
use crate::terms::{Lease, Preview, Ticket, ticket};
use crate::vm::atoms;
use rustler::{Encoder, Env, ResourceArc, Term};

#[rustler::nif]
fn lease_ticket(term: Term<'_>) -> (u64, ResourceArc<Lease>) {
    Lease::issue(if tapes::is_any() { Preview::of(term) } else { Preview::default() })
}

#[rustler::nif]
fn end_lease(lease: ResourceArc<Lease>) -> bool {
    lease.end()
}

#[rustler::nif]
fn ticket_id(term: Term<'_>) -> Term<'_> {
    let env = term.get_env();
    term.decode::<&Ticket>().map_or(atoms::none().encode(env), |ticket| ticket.id.encode(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn tickets_lost(env: Env<'_>) -> bool {
    let any = ticket::is_any_outstanding();
    if any {
        with_ops(env, true, |ops| ops.shut_down());
    }
    any
}
