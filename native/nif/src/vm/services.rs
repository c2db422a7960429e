//! The workers and the janitor, which the library sends its work to.

use super::signals::send;
use rewind_core::{Pid, WORKERS};
use rustler::{Env, Term};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

pub const JANITOR: usize = WORKERS;

/// The pids of the workers and then the janitor, or 0.
static SERVICES: [AtomicU64; WORKERS + 1] = [const { AtomicU64::new(0) }; WORKERS + 1];

/// `who` is the number of a worker, or [`JANITOR`].
pub fn enlist(who: usize, pid: Pid) {
    SERVICES[who].store(pid.0, Release);
}

pub fn stop_serving() {
    SERVICES[JANITOR].store(0, Release);
}

pub fn is_serving() -> bool {
    SERVICES[JANITOR].load(Acquire) != 0
}

pub fn tell(env: Env<'_>, who: usize, message: Term<'_>) {
    if let Some(pid) = SERVICES.get(who).map(|pid| pid.load(Acquire)).filter(|pid| *pid != 0) {
        send(env, Pid(pid), message);
    }
}
