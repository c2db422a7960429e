//! The engine's host: its effects, as signals of the BEAM.

use crate::kept::Kept;
use crate::{ENGINE, atoms, courier, logging, record, service, store};
use rewind_core::{Aspect, Host, Ops, Pid, Tape, Wake};
use rustler::sys::{self, ErlNifTerm};
use rustler::{Encoder, Env, LocalPid, Monitor, NifResult, Resource, ResourceArc, Term};
use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::{Arc, LazyLock};

pub struct Beam<'a> {
    pub env: Env<'a>,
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

/// Runs operations of the engine on behalf of a NIF call or a callback.
pub fn with_ops<'a, R>(env: Env<'a>, dirty: bool, run: impl FnOnce(Ops<'_, Kept>) -> R) -> R {
    let beam = Beam { env, dirty };
    let result = {
        let _inside = Inside(IN_ENGINE.replace(true));
        run(ENGINE.ops(&beam))
    };
    logging::flush(env);
    result
}

const PID_TAG: u64 = 0x3;

/// A local pid is an immediate term, so its word identifies it in every environment.
pub fn to_pid(term: Term<'_>) -> NifResult<Pid> {
    term.decode::<LocalPid>()?;
    // SAFETY: a term is one machine word.
    Ok(Pid(unsafe { std::mem::transmute::<ErlNifTerm, usize>(term.as_c_arg()) } as u64))
}

/// A proxy becomes an integer, and so does any other word that is not tagged as a pid. Some come from other nodes.
pub fn from_pid(env: Env<'_>, pid: Pid) -> Term<'_> {
    if pid.0 & 0xF != PID_TAG {
        return (pid.0 << 1 >> 5).encode(env);
    }
    // SAFETY: a word with this tag points nowhere, and the emulator checks it when it looks for the process.
    unsafe { Term::new(env, std::mem::transmute::<usize, ErlNifTerm>(pid.0 as usize)) }
}

/// The process that is registered under the atom with this word.
pub fn whereis(env: Env<'_>, name: u64) -> Option<Pid> {
    // SAFETY: the word is an atom's, which is immediate and never freed.
    let name = unsafe { Term::new(env, std::mem::transmute::<usize, ErlNifTerm>(name as usize)) };
    to_pid(env.whereis_pid(name)?.encode(env)).ok()
}

/// Sends whether or not the caller is still alive, and never with its `seq_trace` token.
pub fn send(env: Env<'_>, pid: Pid, message: Term<'_>) {
    // SAFETY: `env` is the calling thread's, and without a message environment the term is only copied.
    let attempt =
        |to: LocalPid| unsafe { sys::enif_send(env.as_c_arg(), to.as_c_arg(), null_mut(), message.as_c_arg()) };
    send_by(env, pid, message, |to| attempt(to) != 0);
}

fn send_by(env: Env<'_>, pid: Pid, message: impl Encoder, attempt: impl FnOnce(LocalPid) -> bool) {
    let Ok(to) = from_pid(env, pid).decode() else { return };
    // A dead receiver is no error, as with `!`. The only other reason to fail is a dead caller.
    if !attempt(to) && env.is_process_alive(to) {
        courier::send(to, message);
    }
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
            store::deliver(self.env, from_pid(self.env, pid), message);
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
        service::tell(self.env, worker, atoms::work().encode(self.env));
    }

    fn summon_janitor(&self) {
        service::tell(self.env, service::JANITOR, atoms::patrol().encode(self.env));
    }

    fn may_block(&self) -> bool {
        self.dirty
    }

    fn describe(&self, pid: Pid) -> String {
        if pid.is_proxy() { "a process on another node".to_owned() } else { format!("{:?}", from_pid(self.env, pid)) }
    }

    fn summon_carrier(&self, carrier: Option<Pid>, peer: &str) {
        crate::cluster::summon_carrier(self.env, carrier, peer);
    }

    fn handle(&self, checkpoint: &std::sync::Arc<rewind_core::Checkpoint<Kept>>) -> Option<Kept> {
        Some(crate::checkpoint::unseen(checkpoint.clone(), atoms::undefined()))
    }

    fn render(&self, term: &Kept, aspect: Aspect) -> String {
        record::render(term, aspect)
    }

    fn save(&self, tape: &Arc<Tape>) {
        record::summon_writer(self.env, tape);
    }
}
