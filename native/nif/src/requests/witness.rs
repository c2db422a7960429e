//! For the self-check, which runs before any process can be speculative. A tracer that has a witness
//! for its state tells that what it would have told the engine.

use crate::vm::{atoms, from_pid, whereis};
use parking_lot::Mutex;
use rewind_core::{CallId, Callee, Pid};
use rustler::{Encoder, Env, Resource, Term};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

/// What a traced process is seen to do.
pub enum Sighting {
    Spawn { parent: Pid, child: Pid },
    Exit(Pid),
    Call(CallId, Callee),
}

#[derive(Default)]
pub struct Witness {
    sightings: Mutex<Vec<Sighting>>,
    dismissed: AtomicBool,
}

impl UnwindSafe for Witness {}
impl RefUnwindSafe for Witness {}

#[rustler::resource_impl]
impl Resource for Witness {}

impl Witness {
    pub fn of(state: Term<'_>) -> Option<&Witness> {
        state.is_ref().then(|| state.decode().ok()).flatten()
    }

    pub fn is_watching(&self) -> bool {
        !self.dismissed.load(Acquire)
    }

    pub fn dismiss(&self) {
        self.dismissed.store(true, Release);
    }

    pub fn note(&self, sighting: Sighting) {
        self.sightings.lock().push(sighting);
    }

    /// Those since the last look, oldest first.
    pub fn sightings<'a>(&self, env: Env<'a>) -> Term<'a> {
        let pid = |pid| from_pid(env, pid);
        let describe = |sighting| match sighting {
            Sighting::Spawn { parent, child } => (atoms::spawn(), pid(parent), pid(child)).encode(env),
            Sighting::Exit(ended) => (atoms::exit(), pid(ended)).encode(env),
            Sighting::Call(call, callee) => {
                let server = match callee {
                    Callee::Pid(server) => Some(server),
                    Callee::Name(name) => whereis(env, name),
                };
                (atoms::call(), pid(call.caller), call.token, server.map(pid)).encode(env)
            }
        };
        let sightings = std::mem::take(&mut *self.sightings.lock());
        Vec::from_iter(sightings.into_iter().map(describe)).encode(env)
    }
}
