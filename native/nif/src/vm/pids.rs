//! Pids, as terms and as the engine numbers them.

use rewind_core::Pid;
use rustler::sys::ErlNifTerm;
use rustler::{Encoder, Env, LocalPid, NifResult, Term};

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
