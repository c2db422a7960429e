//! The requests that a process makes about itself. `rewind_nif` lists them as a type.

use super::parking::{park_for, store_key};
use super::tracer::call_id;
use super::{checkpoint, cluster, timers};
use crate::host::{ENGINE, Handle, Me, caller, respond};
use crate::terms::{Kept, Request, ToTerm, dispatch};
use crate::vm::{atoms, export_raw, from_pid, send, to_pid};
use rewind_core::{Blocked, Hook, Intent, Mode, Ops, Pid, Place, Point, PostId, Posted, Role, Route, SegId};
use rustler::{Encoder, Env, NifResult, Term};

export_raw!(run / 2);

fn run<'a>(env: Env<'a>, [handle, request]: [Term<'a>; 2]) -> NifResult<Term<'a>> {
    respond(env, false, |ops| serve(env, ops, caller(handle)?, &Request::new(request)?))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn run_dirty<'a>(env: Env<'a>, handle: Term<'a>, request: Term<'a>) -> NifResult<Term<'a>> {
    respond(env, true, |ops| serve(env, ops, caller(handle)?, &Request::new(request)?))
}

fn serve<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, handle: &Handle, request: &Request<'a>) -> NifResult<Term<'a>> {
    let me = &handle.me;
    let copy = |kept: &Kept| kept.encode(env);
    Ok(dispatch!(request, {
        call => {
            let (to, body) = (request.pid(1)?, Kept::of(me.pid, request.term(2)?));
            ops.call(me, to, body, store_key(request.term(3)?)).to_term(env)
        },
        serve => ops.serve(me, PostId(request.get(1)?), copy).to_term(env),
        answer => answer(env, ops, me, request)?.to_term(env),
        check => checkpoint::open(env, ops, handle, request)?,
        commit => checkpoint::own(handle, request, |own| ops.commit(me, own))?.to_term(env),
        sync => match ops.sync(me, copy) {
            Ok(news) if me.is_newly_recorded() => (news.to_term(env), atoms::recorded()).encode(env),
            Ok(news) => (news.to_term(env), me.is_relaying() || me.expects_mail()).encode(env),
            error => error.to_term(env),
        },
        post => post(env, ops, me, request)?,
        take => ops.take(me, PostId(request.get(1)?), place(request)?).to_term(env),
        block => block(env, ops, me, request)?,
        receive_bare => ops.receive_bare(me).map(|()| me.has_news()).to_term(env),
        leave => ops.leave(me, Point(request.optional(1)?.unwrap_or(u64::MAX))).to_term(env),
        rollback => {
            let mode = mode(request)?;
            checkpoint::own(handle, request, |own| ops.rollback(me, own, mode))?.to_term(env)
        },
        status => checkpoint::own(handle, request, |own| checkpoint::status(env, own))?,
        effect => ops.effect(me, false).to_term(env),
        shared_effect => ops.effect(me, true).to_term(env),
        laggard => me.laggard().to_term(env),
        pass_laggard => me.pass_laggard(request.get(1)?).to_term(env),
        deputy => ops.late_effect(me).map(|segment| timers::encode(env, segment)).to_term(env),
        spawned => ops.spawned(me, request.pid(1)?).to_term(env),
        observe => ops.observe(me, PostId(request.get(1)?), place(request)?).to_term(env),
        admit => ops.admit(me, request.pid(1)?, PostId(request.get(2)?), request.get(3)?).to_term(env),
        hold => ops.hold(me, request.get(1)?, Kept::of(me.pid, request.term(2)?)).to_term(env),
        export => cluster::export(env, ops, me, request)?,
        unread => ops.is_unread(me, request.pid(1)?).to_term(env),
        give_way => ops.give_way(me).to_term(env),
        ask_turn => ops.ask_turn(me).encode(env),
        tracked_caller => match ops.tracked_caller(me, request.get(1)?) {
            Ok(Some(caller)) => from_pid(env, caller),
            other => other.map(drop).to_term(env),
        },
        abandon => ops.abandon(me).to_term(env),
        adopt => match ENGINE.find(request.pid(1)?) {
            Some(parent) => ops.spawned(&parent, me.pid).to_term(env),
            None => atoms::stable().encode(env),
        },
        started => ops.started(me).to_term(env),
        end => ops.end(me, request.keep(1)?).to_term(env),
        notice => notice(env, ops, request.pid(1)?, request.pid(2)?, request.term(3).ok()).to_term(env),
        killing => ops.killing(me, request.pid(1)?).to_term(env),
        claim => ops.claim(me, request.pid(1)?, request.pid(2)?).to_term(env),
        quit => ops.quit(me).to_term(env),
        track => {
            let stand_in = if request.term(4)?.is_atom() { None } else { Some(request.keep(4)?) };
            ops.track(me, call_id(request.term(1)?)?, request.keep(2)?, (request.keep(3)?, stand_in)).to_term(env)
        },
        untrack => ENGINE.forget_call(call_id(request.term(1)?)?, me.pid).encode(env),
        starting => me.set_starting().to_term(env),
        unwatchable => me.set_unwatchable(request.get(1)?).to_term(env),
        last_words => ops.has_last_words(me, request.pid(1)?).to_term(env),
        overtaken => me.overtaken().to_term(env),
        hook => {
            let hooks = [(atoms::on_commit(), Hook::Commit), (atoms::on_rollback(), Hook::Rollback)];
            ops.hook(me, request.choice(1, &hooks)?, request.keep(2)?).to_term(env)
        },
        irreversible => ops.irreversible(me, request.keep(1)?).to_term(env),
        let_through => match request.pid(1) {
            Ok(pid) => ops.let_through(me, Some(pid), None).to_term(env),
            Err(_) => ops.let_through(me, None, Some(request.get(1)?)).to_term(env),
        },
        active => ops.active(me, copy).to_term(env),
        role => me.set_role(role(request)?).to_term(env),
        untracked => me.set_untracked(request.get(1)?).to_term(env),
        restored => ops.restored(me, request.get(1)?).to_term(env),
        buffered => {
            let buffered = request.get(2)?;
            ENGINE.find(request.pid(1)?).map(|process| process.set_buffered(buffered)).to_term(env)
        },
        // Lets a test see what a panic under a group's lock does.
        panic => ops.active(me, |_| -> Term<'a> { panic!("was asked to panic") }).map(drop).to_term(env),
        busy => (me.awaits_relays(), me.is_running_hooks()).encode(env),
    }))
}

fn answer<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, me: &Me, request: &Request<'a>) -> NifResult<impl ToTerm> {
    let (to, monitor, reply) = (request.pid(1)?, request.term(2)?, request.term(3)?);
    let keep = || Kept::of(me.pid, (monitor, (monitor.list_prepend(atoms::alias()), reply)).encode(env));
    let deliver = |point: Option<(Point, PostId)>| {
        let point = point.map(|(point, id)| (point.0, id.0, from_pid(env, me.pid)).encode(env));
        send(env, to, (atoms::wake_tag(), monitor, point.to_term(env), reply).encode(env));
    };
    Ok(ops.answer(me, to, |key| key.is(monitor), keep, deliver))
}

fn place(request: &Request<'_>) -> NifResult<Place> {
    let places = [
        (atoms::unknown(), Place::Unknown),
        (atoms::resumable(), Place::Resumable),
        (atoms::not_resumable(), Place::NotResumable),
    ];
    request.choice(2, &places)
}

fn role(request: &Request<'_>) -> NifResult<Role> {
    let roles =
        [(atoms::unknown(), Role::Unknown), (atoms::receiver(), Role::Receiver), (atoms::server(), Role::Server)];
    request.choice(1, &roles)
}

fn mode(request: &Request<'_>) -> NifResult<Mode> {
    let modes = [
        (atoms::carry_on(), Mode::CarryOn),
        (atoms::report(), Mode::Report),
        (atoms::abandon(), Mode::Abandon),
        (atoms::resume(), Mode::Resume),
    ];
    request.choice(2, &modes)
}

fn post<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, me: &Me, request: &Request<'_>) -> NifResult<Term<'a>> {
    let routes = [(atoms::direct(), Route::Direct), (atoms::alias(), Route::Alias), (atoms::answer(), Route::Reply)];
    let route = request.choice(2, &routes)?;
    let intent = if let Ok(token) = request.get(3) {
        Intent::Reply(token)
    } else if request.term(3)?.is_tuple() {
        let (token, asks) = request.get(3)?;
        Intent::MaybeReply { token, asks }
    } else {
        let intents = [(atoms::call(), Intent::Call), (atoms::tell(), Intent::Tell), (atoms::ask(), Intent::Ask)];
        request.choice(3, &intents)?
    };
    let (to, body) = (request.pid(1)?, Kept::of(me.pid, request.term(4)?));
    // A call and its reply are waited for, so nothing follows them that could get ahead.
    let unknown = !matches!(intent, Intent::Call | Intent::Reply(_)) && ENGINE.process(to).suspect_buffers();
    Ok(match ops.post(me, to, route, intent, body) {
        posted @ Ok(Posted::Bare) => posted.to_term(env),
        Ok(_) if unknown => atoms::unknown().encode(env),
        posted => posted.to_term(env),
    })
}

fn block<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, me: &Me, request: &Request<'a>) -> NifResult<Term<'a>> {
    let why = if let Ok(callee) = request.pid(1) {
        Blocked::Call(callee)
    } else if let Ok((pid, serial)) = request.get::<(Term<'_>, u64)>(1) {
        Blocked::Stable(SegId { pid: to_pid(pid).or_else(|_| pid.decode().map(Pid::proxy))?, serial })
    } else {
        request.choice(1, &[(atoms::receive_(), Blocked::Receive), (atoms::idle(), Blocked::Idle)])?
    };
    let key = request.term(2)?;
    if me.has_news() {
        return Ok(false.encode(env));
    }
    Ok(ops.block(me, why).map(|()| park_for(me, key)).to_term(env))
}

fn notice<'a>(env: Env<'a>, ops: &Ops<'_, Kept>, ended: Pid, watcher: Pid, instead: Option<Term<'a>>) -> impl ToTerm {
    // An abort is a `'DOWN'` message, whose last field is the reason.
    let fail = |abort: &Kept, reason: &Kept| match abort
        .encode(env)
        .decode::<(Term<'_>, Term<'_>, Term<'_>, Term<'_>, Term<'_>)>()
    {
        Ok((tag, monitor, kind, object, _)) => {
            Kept::new((tag, monitor, kind, object, instead.unwrap_or(reason.encode(env))).encode(env))
        }
        Err(_) => abort.clone(),
    };
    ops.notice(ended, watcher, Kept::clone, fail)
}
