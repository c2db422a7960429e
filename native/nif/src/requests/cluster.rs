//! The requests about other nodes. `rewind_cluster` lists them as types.

use crate::host::ENGINE;
use crate::terms::{Kept, Request, ToTerm, dispatch};
use crate::vm::{atoms, to_pid};
use rewind_core::cluster::{Exported, Inbound, Kind, Progress, Refusal, Session};
use rewind_core::{Ops, PostId, Process, Route};
use rustler::{Atom, Binary, Encoder, Env, NewBinary, NifResult, Term};

/// A larger packet is decoded on a dirty scheduler.
const SMALL: usize = 16 * 1024;

pub fn export<'a>(
    env: Env<'a>,
    ops: &Ops<'_, Kept>,
    from: &Process<Kept>,
    request: &Request<'a>,
) -> NifResult<Term<'a>> {
    let kinds = [
        (atoms::call(), Kind::Call),
        (atoms::urgent_call(), Kind::Call),
        (atoms::tell(), Kind::Tell),
        (atoms::ask(), Kind::Ask),
        (atoms::notice(), Kind::Notice),
        (atoms::spawn(), Kind::Spawn),
        (atoms::let_through(), Kind::LetThrough),
    ];
    let may_queue = request.get::<Atom>(2)? == atoms::call();
    let exported = ops.cluster().export(from, &peer(request)?, request.choice(2, &kinds)?, may_queue, request.keep(3)?);
    let atom = exported.map(|exported| match exported {
        Exported::Done => atoms::ok(),
        Exported::NoSession => atoms::no_session(),
        Exported::Needless => atoms::needless(),
    });
    Ok(atom.map(|atom| atom.encode(env)).to_term(env))
}

pub fn serve<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, dirty: bool, request: &Request<'a>) -> NifResult<Term<'a>> {
    let heavy = atoms::heavy().encode(env);
    Ok(dispatch!(request, {
        next_packet => match ops.cluster().next_packet(&peer(request)?, Session(request.get(2)?)) {
            Some(packet) => {
                let mut bytes = NewBinary::new(env, packet.bytes.len());
                bytes.copy_from_slice(&packet.bytes);
                (Binary::from(bytes), packet.bodies.to_term(env)).encode(env)
            },
            None => atoms::none().encode(env),
        },
        accept => match request.get::<Binary<'_>>(3)? {
            bytes if bytes.len() > SMALL && !dirty => heavy,
            bytes => accept(ops, request, &bytes)?.encode(env),
        },
        work => {
            let mut tasks = Vec::new();
            let progress = match ops.cluster().work(&peer(request)?, &mut tasks) {
                Progress::Done => atoms::ok(),
                Progress::More => atoms::retry(),
                Progress::Heavy => atoms::heavy(),
            };
            (progress, tasks.to_term(env)).encode(env)
        },
        admit => match ENGINE.find(request.pid(1)?) {
            Some(receiver) => ops.admit(&receiver, receiver.pid, PostId(request.get(2)?), request.get(3)?).to_term(env),
            None => atoms::stable().encode(env),
        },
        notice => match ENGINE.find(request.pid(4)?) {
            Some(ended) if request.get::<Atom>(2)? == atoms::notice() => export(env, ops, &ended, request)?,
            _ => atoms::needless().encode(env),
        },
        open => if dirty {
            ops.cluster().open_session(&peer(request)?, to_pid(env.pid().encode(env))?).0.encode(env)
        } else {
            heavy
        },
        closed => if dirty {
            ops.cluster().close_session(&peer(request)?, Session(request.get(2)?)).to_term(env)
        } else {
            heavy
        },
        resolve => if dirty { ops.cluster().resolve(&peer(request)?, request.get(2)?).encode(env) } else { heavy },
        info => {
            let abroad = ops.cluster().abroad(request.checkpoint(1)?);
            abroad.map(|abroad| (abroad.origin, Vec::from_iter(abroad.nodes), abroad.decider).encode(env)).to_term(env)
        },
        stats => (ENGINE.cluster().in_doubt(), ENGINE.cluster().records()).encode(env),
    }))
}

fn peer(request: &Request<'_>) -> NifResult<String> {
    request.term(1)?.atom_to_string()
}

fn accept(ops: &Ops<'_, Kept>, request: &Request<'_>, bytes: &[u8]) -> NifResult<Atom> {
    let routes = [(atoms::direct(), Route::Direct), (atoms::alias(), Route::Alias), (atoms::notice(), Route::Notice)];
    let bodies = request.get::<Vec<Term<'_>>>(4)?.into_iter().map(|term| {
        let body = Request::new(term)?;
        Ok(Inbound { to: body.pid(1).ok(), route: body.choice(0, &routes)?, body: body.keep(2)? })
    });
    Ok(
        match ops.cluster().accept(&peer(request)?, Session(request.get(2)?), bytes, bodies.collect::<NifResult<_>>()?)
        {
            Ok(()) => atoms::ok(),
            Err(Refusal::Malformed) => atoms::malformed(),
            Err(Refusal::Version(_)) => atoms::version(),
            Err(Refusal::Broken) => atoms::closed(),
        },
    )
}
