//! A term that outlives the call that passed it.

use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Encoder, Env, Term};
use std::cell::RefCell;
use std::ptr::NonNull;

/// How many empty environments a thread keeps, to save making them.
const SPARE: usize = 64;
/// How many small terms may pile up in one environment before it is cleared.
const GARBAGE: u8 = 16;

thread_local!(static POOL: RefCell<Vec<NonNull<ErlNifEnv>>> = const { RefCell::new(Vec::new()) });

pub struct Kept {
    env: NonNull<ErlNifEnv>,
    term: ErlNifTerm,
    replaced: u8,
}

// SAFETY: the environment belongs to no process, and only this value refers to it.
unsafe impl Send for Kept {}

impl Kept {
    pub fn new(term: Term<'_>) -> Self {
        // SAFETY: the emulator aborts rather than return null, and the environment is ours alone.
        unsafe {
            let env = POOL.with_borrow_mut(Vec::pop).unwrap_or_else(|| NonNull::new_unchecked(sys::enif_alloc_env()));
            Kept { env, term: sys::enif_make_copy(env.as_ptr(), term.as_c_arg()), replaced: 0 }
        }
    }

    /// For small terms: the old one may stay allocated for a while.
    pub fn replace(&mut self, term: Term<'_>) {
        self.replaced = (self.replaced + 1) % GARBAGE;
        // SAFETY: `&mut self` rules out a borrow of the old term.
        unsafe {
            if self.replaced == 0 {
                sys::enif_clear_env(self.env.as_ptr());
            }
            self.term = sys::enif_make_copy(self.env.as_ptr(), term.as_c_arg());
        }
    }

    /// Looks at the term where it is, without a copy. `look` must not make terms in its environment.
    pub fn with<R>(&self, look: impl FnOnce(Term<'_>) -> R) -> R {
        // SAFETY: the term lives in this environment, and cannot leave the closure.
        look(unsafe { Term::new(Env::new(self, self.env.as_ptr()), self.term) })
    }
}

impl Encoder for Kept {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.with(|term| term.in_env(env))
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the environment or its terms any more.
        unsafe { sys::enif_clear_env(self.env.as_ptr()) };
        if !POOL.with_borrow_mut(|pool| (pool.len() < SPARE).then(|| pool.push(self.env)).is_some()) {
            // SAFETY: as above.
            unsafe { sys::enif_free_env(self.env.as_ptr()) };
        }
    }
}
