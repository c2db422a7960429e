//! The NIFs that run even while nothing is speculative.

use crate::beam::{to_pid, with_ops};
use crate::handle::Me;
use crate::kept::Kept;
use crate::lean::lean_nif;
use crate::{ENGINE, handle};
use rustler::{Encoder, Env, NifResult, Term};

lean_nif!(attach / 0);
lean_nif!(park / 2);
lean_nif!(unpark / 1);
lean_nif!(is_engaged / 1);

pub fn store_key(key: Term<'_>) -> impl FnOnce(&mut Option<Kept>) {
    move |slot| match slot {
        Some(kept) => kept.replace(key),
        None => *slot = Some(Kept::new(key)),
    }
}

/// Only a reference is worth carrying in a wake-up: it keeps the receive's mailbox skip.
pub fn park_for(me: &Me, key: Term<'_>) -> bool {
    if key.is_ref() { me.park_on(store_key(key)) } else { me.park() }
}

/// A process asks twice only if its dictionary has been erased, and the answer then says so.
fn attach<'a>(env: Env<'a>, []: [Term<'a>; 0]) -> NifResult<Term<'a>> {
    let process = ENGINE.process(to_pid(env.pid().encode(env))?);
    let again = process.attach();
    let handle = handle::make(env, process);
    Ok(if again { (crate::atoms::erased(), handle).encode(env) } else { handle })
}

fn park<'a>(env: Env<'a>, [me, key]: [Term<'a>; 2]) -> NifResult<Term<'a>> {
    Ok(park_for(&handle::open(me)?.me, key).encode(env))
}

fn unpark<'a>(env: Env<'a>, [me]: [Term<'a>; 1]) -> NifResult<Term<'a>> {
    Ok(handle::open(me)?.me.unpark().encode(env))
}

fn is_engaged<'a>(env: Env<'a>, [pid]: [Term<'a>; 1]) -> NifResult<Term<'a>> {
    let engaged = ENGINE.is_active() && to_pid(pid).is_ok_and(|pid| with_ops(env, false, |ops| ops.is_engaged(pid)));
    Ok(engaged.encode(env))
}
