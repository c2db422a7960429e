//! The callbacks of `erl_tracer`, by which the engine sees the calls and spawns of uninstrumented
//! code. The emulator runs them in the traced process, before the message leaves or the child starts.

use super::witness::{Sighting, Witness};
use crate::host::{ENGINE, is_in_engine};
use crate::terms::Request;
use crate::vm::{atoms, export_raw, from_pid, to_pid};
use rewind_core::{CallId, Callee};
use rustler::{Encoder, Env, NifResult, Term};

mod names {
    rustler::atoms!(trace, trace_status, discard, remove, send, spawn, exit, extra, none, gen_call = "$gen_call");
}

export_raw!(enabled / 3);
export_raw!(trace / 5);
export_raw!(author / 1);
export_raw!(token / 1);

fn enabled<'a>(env: Env<'a>, [event, state, tracee]: [Term<'a>; 3]) -> NifResult<Term<'a>> {
    let is_needed = || match Witness::of(state) {
        Some(witness) => witness.is_watching(),
        None => to_pid(tracee).is_ok_and(|pid| ENGINE.needs_watching(pid)),
    };
    let verdict = if names::trace_status() == event {
        if is_needed() { names::trace() } else { names::remove() }
    } else if names::send() == event && !is_in_engine() || names::spawn() == event || names::exit() == event {
        names::trace()
    } else {
        names::discard()
    };
    Ok(verdict.encode(env))
}

fn trace<'a>(env: Env<'a>, [event, state, tracee, subject, options]: [Term<'a>; 5]) -> NifResult<Term<'a>> {
    // An exception must not be raised in the tracee, and whatever fails to decode is of no concern.
    if let Ok(Some(sighting)) = observe(event, tracee, subject, options) {
        match (Witness::of(state), sighting) {
            (Some(witness), sighting) => witness.note(sighting),
            (None, Sighting::Spawn { parent, child }) => ENGINE.saw_spawn(parent, child),
            (None, Sighting::Exit(pid)) => ENGINE.saw_exit(pid),
            (None, Sighting::Call(call, callee)) => ENGINE.saw_call(call, callee),
        }
    }
    Ok(atoms::ok().encode(env))
}

fn observe(event: Term<'_>, tracee: Term<'_>, subject: Term<'_>, options: Term<'_>) -> NifResult<Option<Sighting>> {
    let pid = to_pid(tracee)?;
    Ok(if names::spawn() == event {
        Some(Sighting::Spawn { parent: pid, child: to_pid(subject)? })
    } else if names::exit() == event {
        Some(Sighting::Exit(pid))
    } else if let Some(from) = Request::new(subject).ok().filter(|message| message.name == names::gen_call())
        && let call = call_id(from.term(1)?)?
        && call.caller == pid
    {
        Some(Sighting::Call(call, destination(options.map_get(names::extra())?, tracee)?))
    } else {
        None
    })
}

/// The local process that a send of `sender` goes to: by pid, by name, or by name and node.
///
/// `enif_whereis_pid` may let go of the tracee's main lock. A message that is then put on its heap is
/// overwritten, since the emulator resets the heap after a tracer's callback.
fn destination(to: Term<'_>, sender: Term<'_>) -> NifResult<Callee> {
    // In the external format, a pid has its node behind the version and its tag.
    let is_here = |node: Term<'_>| node.is_atom() && sender.to_binary()[2..].starts_with(&node.to_binary()[1..]);
    let name = match to.decode::<(Term<'_>, Term<'_>)>() {
        Ok((name, node)) if name.is_atom() && is_here(node) => name,
        _ if to.is_atom() => to,
        _ => return to_pid(to).map(Callee::Pid),
    };
    // SAFETY: a term is one machine word.
    Ok(Callee::Name(unsafe { std::mem::transmute::<rustler::sys::ErlNifTerm, usize>(name.as_c_arg()) } as u64))
}

/// From the `{Caller, Tag}` of a call.
pub fn call_id(from: Term<'_>) -> NifResult<CallId> {
    let (caller, tag) = from.decode::<(Term<'_>, Term<'_>)>()?;
    Ok(CallId { caller: to_pid(caller)?, token: token_of(tag) })
}

/// A tag can be any term, so this looks no deeper than at the reference near its top. Calls that
/// share a token are told apart by their order.
fn token_of(tag: Term<'_>) -> u64 {
    fn reference(term: Term<'_>, depth: u8) -> Option<Term<'_>> {
        if term.is_ref() || depth == 0 {
            return term.is_ref().then_some(term);
        }
        let (left, right) = term.list_get_cell().or_else(|_| term.decode::<(Term<'_>, Term<'_>)>()).ok()?;
        reference(left, depth - 1).or_else(|| reference(right, depth - 1))
    }
    reference(tag, 2).map_or(0, |reference| reference.hash_internal(0))
}

fn token<'a>(env: Env<'a>, [tag]: [Term<'a>; 1]) -> NifResult<Term<'a>> {
    Ok(token_of(tag).encode(env))
}

fn author<'a>(env: Env<'a>, [from]: [Term<'a>; 1]) -> NifResult<Term<'a>> {
    let author =
        ENGINE.has_stamps().then(|| ENGINE.author(call_id(from).ok()?, to_pid(env.pid().encode(env)).ok()?)).flatten();
    Ok(author.map_or_else(|| names::none().encode(env), |pid| from_pid(env, pid)))
}
