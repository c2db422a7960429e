//! The NIFs of `rewind_record`.

use crate::host::{TapeRef, caller, tapes, with_ops};
use crate::terms::{CheckpointRef, Request, ToTerm, print, show};
use crate::vm::{atoms, from_pid, to_pid};
use rewind_core::{Error, Note};
use rustler::{Binary, Encoder, Env, NifResult, ResourceArc, Term};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

mod names {
    rustler::atoms!(name, at, received, state, reason, candid);
}

#[rustler::nif]
fn new_tape(env: Env<'_>, path: Binary<'_>) -> NifResult<ResourceArc<TapeRef>> {
    Ok(tapes::create(OsStr::from_bytes(&path).into(), to_pid(env.pid().encode(env))?))
}

fn begin<'a>(tape: Term<'a>, checkpoint: Term<'a>, site: Term<'a>, dirty: bool) -> NifResult<Result<(), Error>> {
    let (TapeRef(tape), CheckpointRef(checkpoint)) =
        (tape.decode::<&TapeRef>()?, checkpoint.decode::<&CheckpointRef>()?);
    let (env, site) = (site.get_env(), show::site(site));
    Ok(with_ops(env, dirty, |ops| ops.record(checkpoint, tape, site)))
}

#[rustler::nif]
fn record<'a>(env: Env<'a>, tape: Term<'a>, checkpoint: Term<'a>, site: Term<'a>) -> NifResult<Term<'a>> {
    Ok(begin(tape, checkpoint, site, false)?.to_term(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn record_dirty<'a>(env: Env<'a>, tape: Term<'a>, checkpoint: Term<'a>, site: Term<'a>) -> NifResult<Term<'a>> {
    Ok(begin(tape, checkpoint, site, true)?.to_term(env))
}

fn decode_note(term: Term<'_>) -> NifResult<Option<Note>> {
    let note = Request::new(term)?;
    Ok(Some(if note.name == names::at() {
        Note::At(show::site(note.term(1)?))
    } else if note.name == names::received() {
        let state = note.get::<Vec<Term<'_>>>(3)?.pop().map(print::term);
        Note::Received { site: show::site(note.term(1)?), message: show::message(note.term(2)?, false), state }
    } else if note.name == names::state() {
        Note::State(print::term(note.term(1)?))
    } else if note.name == names::reason() {
        Note::Reason(show::outcome(note.term(1)?))
    } else if note.name == names::name() {
        Note::Name(show::name(note.term(1)?))
    } else {
        return Ok(None);
    }))
}

#[rustler::nif]
fn note<'a>(handle: Term<'a>, term: Term<'a>) -> NifResult<bool> {
    let me = &caller(handle)?.me;
    if names::candid() == term {
        me.set_shows_messages();
    }
    Ok(me.note(|| decode_note(term).ok().flatten()))
}

#[rustler::nif]
fn ended_tapes(handle: Term<'_>) -> NifResult<Vec<ResourceArc<TapeRef>>> {
    Ok(caller(handle)?.me.ended_tapes().into_iter().map(|tape| ResourceArc::new(TapeRef(tape))).collect())
}

#[rustler::nif(schedule = "DirtyCpu")]
fn unnamed(env: Env<'_>, tape: ResourceArc<TapeRef>) -> Vec<Term<'_>> {
    tape.0.unnamed().into_iter().map(|pid| from_pid(env, pid)).collect()
}

#[rustler::nif(schedule = "DirtyIo")]
fn save<'a>(env: Env<'a>, tape: ResourceArc<TapeRef>, names: Vec<(Term<'a>, Term<'a>)>) -> NifResult<Term<'a>> {
    let names = names.into_iter().map(|(pid, name)| Ok((to_pid(pid)?, show::name(name)))).collect::<NifResult<_>>()?;
    Ok(match tape.0.save(to_pid(env.pid().encode(env))?, names) {
        Ok(()) => atoms::ok().encode(env),
        Err(error) => (atoms::error(), tape.0.path().display().to_string(), error.to_string()).encode(env),
    })
}
