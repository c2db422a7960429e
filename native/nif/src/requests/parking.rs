//! The NIFs that run even while nothing is speculative.

use crate::host::{ENGINE, Me, handle, with_ops};
use crate::terms::Kept;
use crate::vm::{atoms, export_raw, to_pid};
use rustler::{Encoder, Env, NifResult, Term};

export_raw!(attach / 0);
export_raw!(park / 2);
export_raw!(unpark / 1);
export_raw!(is_engaged / 1);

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
    Ok(if again { (atoms::erased(), handle).encode(env) } else { handle })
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
