//! The engine's host: its effects, as signals of the BEAM.

use super::engine::ENGINE;
use super::tapes;
use crate::terms::{Kept, show, ticket};
use crate::vm::{atoms, from_pid, logging, send, send_by, services, to_pid, whereis};
use rewind_core::{Aspect, Host, Ops, Pid, TapeId, Wake};
use rustler::{Encoder, Env, LocalPid, Monitor, NifResult, OwnedEnv, Resource, ResourceArc, Term};
use std::cell::Cell;
use std::sync::LazyLock;

struct Beam<'a> {
    env: Env<'a>,
    dirty: bool,
}

thread_local!(static IN_ENGINE: Cell<bool> = const { Cell::new(false) });

/// Puts the flag back, after a panic too.
struct Inside(bool);

impl Drop for Inside {
    fn drop(&mut self) {
        IN_ENGINE.set(self.0);
    }
}

/// Whether what this thread sends is the engine's doing, and not its process's own.
pub fn is_in_engine() -> bool {
    IN_ENGINE.get()
}

/// As [`with_ops`], for a request whose result may have tickets in it.
pub fn respond<'a>(
    env: Env<'a>,
    dirty: bool,
    serve: impl FnOnce(&Ops<'_, Kept>) -> NifResult<Term<'a>>,
) -> NifResult<Term<'a>> {
    ticket::mark_handed_out(env, || with_ops(env, dirty, serve))
}

/// Runs operations of the engine on behalf of a NIF call or a callback.
pub fn with_ops<'a, R>(env: Env<'a>, dirty: bool, run: impl FnOnce(&Ops<'_, Kept>) -> R) -> R {
    let beam = Beam { env, dirty };
    let result = {
        let _inside = Inside(IN_ENGINE.replace(true));
        run(&ENGINE.ops(&beam))
    };
    logging::flush(env);
    result
}

struct Watcher;

#[rustler::resource_impl]
impl Resource for Watcher {
    fn down<'a>(&'a self, env: Env<'a>, pid: LocalPid, _: Monitor) {
        // A panic must not unwind into the emulator.
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            if let Ok(pid) = to_pid(pid.encode(env)) {
                with_ops(env, false, |ops| ops.gone(pid));
            }
        }));
    }
}

/// Each resource keeps its monitors behind one lock, hence several.
static WATCHERS: LazyLock<[ResourceArc<Watcher>; 31]> =
    LazyLock::new(|| std::array::from_fn(|_| ResourceArc::new(Watcher)));

impl Host<Kept> for Beam<'_> {
    fn wake(&self, pid: Pid, wake: Wake<'_, Kept>) {
        let key = match wake {
            Wake::Parked(Some(key)) => key.encode(self.env),
            Wake::Parked(None) => atoms::wake_tag().encode(self.env),
            Wake::Server(post) => post.map_or(0, |id| id.0).encode(self.env),
        };
        send(self.env, pid, (atoms::wake_tag(), key).encode(self.env));
    }

    fn deliver(&self, pid: Pid, message: &Kept) {
        if self.can_deliver(message) {
            send_by(self.env, pid, message, |to| message.try_send(self.env, to));
        } else if !pid.is_proxy() {
            ticket::deliver(self.env, from_pid(self.env, pid), message.copy_to(self.env));
        }
    }

    fn can_deliver(&self, message: &Kept) -> bool {
        message.ticket().is_none()
    }

    fn watch(&self, pid: Pid) -> bool {
        let watcher = &WATCHERS[pid.0 as usize % WATCHERS.len()];
        from_pid(self.env, pid).decode().is_ok_and(|pid| self.env.monitor(watcher, &pid).is_some())
    }

    fn alive(&self, pid: Pid) -> bool {
        from_pid(self.env, pid).decode().is_ok_and(|pid| self.env.is_process_alive(pid))
    }

    fn whereis(&self, name: u64) -> Option<Pid> {
        whereis(self.env, name)
    }

    fn duplicate(&self, term: &Kept) -> Option<Kept> {
        Some(term.clone())
    }

    fn summon_worker(&self, worker: usize) {
        services::tell(self.env, worker, atoms::work().encode(self.env));
    }

    fn summon_janitor(&self) {
        services::tell(self.env, services::JANITOR, atoms::patrol().encode(self.env));
    }

    fn may_block(&self) -> bool {
        self.dirty
    }

    fn describe(&self, pid: Pid) -> String {
        if pid.is_proxy() { "a process on another node".to_owned() } else { format!("{:?}", from_pid(self.env, pid)) }
    }

    fn summon_carrier(&self, carrier: Option<Pid>, peer: &str) {
        match carrier {
            Some(carrier) => send(self.env, carrier, atoms::work().encode(self.env)),
            None => services::tell(self.env, services::JANITOR, (atoms::dial(), peer).encode(self.env)),
        }
    }

    fn render(&self, term: &Kept, aspect: Aspect) -> String {
        match term.ticket() {
            Some(ticket) => ticket.preview.get(aspect),
            // Printing makes terms, so it works on a copy.
            None => OwnedEnv::new().run(|env| show::render(term.copy_to(env), aspect)),
        }
    }

    fn summon_writer(&self, tape: TapeId) {
        if let Some(tape) = tapes::find(tape) {
            services::tell(self.env, 0, (atoms::save(), tape).encode(self.env));
        }
    }
}
