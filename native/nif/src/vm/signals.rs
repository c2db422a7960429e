//! Sending a message from the library.

use super::courier;
use super::pids::from_pid;
use rewind_core::Pid;
use rustler::{Encoder, Env, LocalPid, Term, sys};
use std::ptr::null_mut;

/// Sends whether or not the caller is still alive, and never with its `seq_trace` token.
pub fn send(env: Env<'_>, pid: Pid, message: Term<'_>) {
    // SAFETY: `env` is the calling thread's, and without a message environment the term is only copied.
    let attempt =
        |to: LocalPid| unsafe { sys::enif_send(env.as_c_arg(), to.as_c_arg(), null_mut(), message.as_c_arg()) };
    send_by(env, pid, message, |to| attempt(to) != 0);
}

pub fn send_by(env: Env<'_>, pid: Pid, message: impl Encoder, attempt: impl FnOnce(LocalPid) -> bool) {
    let Ok(to) = from_pid(env, pid).decode() else { return };
    // A dead receiver is no error, as with `!`. The only other reason to fail is a dead caller.
    if !attempt(to) && env.is_process_alive(to) {
        courier::send(to, message);
    }
}
