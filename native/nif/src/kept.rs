//! A term that outlives the call that passed it.

use rewind_core::Pid;
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Encoder, Env, OwnedEnv, Term};
use std::cell::RefCell;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::{Arc, LazyLock, Weak};

/// How many empty environments a thread keeps, to save making them.
const SPARE: usize = 64;
/// How many terms share an environment, which is about 1 KB. They are freed together.
const SHARED: u8 = 16;

thread_local! {
    static POOL: RefCell<Vec<NonNull<ErlNifEnv>>> = const { RefCell::new(Vec::new()) };
    /// The arenas that recent senders are filling, by a hash of the pid.
    static FILLING: RefCell<[(Pid, Weak<Arena>, u8); 7]> = const { RefCell::new([const { (Pid(0), Weak::new(), 0) }; 7]) };
}

struct Arena(NonNull<ErlNifEnv>);

// SAFETY: the environment belongs to no process. Only one thread adds to it at a time, and adding
// a term does not move or change the others, which any thread may read.
unsafe impl Send for Arena {}
unsafe impl Sync for Arena {}

impl Arena {
    fn new() -> Arc<Self> {
        // SAFETY: the emulator aborts rather than return null.
        let make = || unsafe { NonNull::new_unchecked(sys::enif_alloc_env()) };
        Arc::new(Arena(POOL.with_borrow_mut(Vec::pop).unwrap_or_else(make)))
    }

    /// # Safety
    /// No other thread may be adding.
    unsafe fn add(&self, term: Term<'_>) -> ErlNifTerm {
        // SAFETY: by the contract above.
        unsafe { sys::enif_make_copy(self.0.as_ptr(), term.as_c_arg()) }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the environment or its terms any more.
        unsafe { sys::enif_clear_env(self.0.as_ptr()) };
        if !POOL.with_borrow_mut(|pool| (pool.len() < SPARE).then(|| pool.push(self.0)).is_some()) {
            // SAFETY: as above.
            unsafe { sys::enif_free_env(self.0.as_ptr()) };
        }
    }
}

pub struct Kept(Content);

enum Content {
    Copied {
        arena: Arc<Arena>,
        term: ErlNifTerm,
        /// How often it has been replaced within its arena, or `None` if that is not its own.
        replaced: Option<u8>,
    },
    Later(Box<dyn Deref<Target = Kept> + Send + Sync>),
}

impl Kept {
    pub fn new(term: Term<'_>) -> Self {
        let arena = Arena::new();
        // SAFETY: the arena is new.
        Kept(Content::Copied { term: unsafe { arena.add(term) }, arena, replaced: Some(0) })
    }

    /// A term that is made when it is first looked at, if ever.
    pub fn later(make: impl for<'a> FnOnce(Env<'a>) -> Term<'a> + Send + 'static) -> Self {
        Kept(Content::Later(Box::new(LazyLock::new(|| OwnedEnv::new().run(|env| Kept::new(make(env)))))))
    }

    /// Shares an arena with the process's previous terms, whose fate is likely to be the same.
    pub fn of(pid: Pid, term: Term<'_>) -> Self {
        let arena = FILLING.with_borrow_mut(|filling| {
            let slot = &mut filling[pid.0 as usize % filling.len()];
            let shared = (slot.0 == pid && slot.2 < SHARED).then(|| slot.1.upgrade()).flatten();
            let arena = shared.unwrap_or_else(|| {
                let arena = Arena::new();
                *slot = (pid, Arc::downgrade(&arena), 0);
                arena
            });
            slot.2 += 1;
            arena
        });
        // SAFETY: only this thread's table leads to the arena for adding.
        Kept(Content::Copied { term: unsafe { arena.add(term) }, arena, replaced: None })
    }

    /// For small terms: the old one may stay allocated for a while.
    pub fn replace(&mut self, term: Term<'_>) {
        match &mut self.0 {
            Content::Copied { arena, term: old, replaced: Some(count) } if *count < SHARED => {
                *count += 1;
                // SAFETY: the arena is this value's own.
                *old = unsafe { arena.add(term) };
            }
            _ => *self = Kept::new(term),
        }
    }

    /// Looks at the term where it is, without a copy. `look` must not make terms in its environment.
    pub fn with<R>(&self, look: impl FnOnce(Term<'_>) -> R) -> R {
        let mut kept = self;
        loop {
            match &kept.0 {
                // SAFETY: the term lives in this environment, and cannot leave the closure.
                Content::Copied { arena, term, .. } => {
                    return look(unsafe { Term::new(Env::new(self, arena.0.as_ptr()), *term) });
                }
                Content::Later(made) => kept = made,
            }
        }
    }

    pub fn is(&self, other: Term<'_>) -> bool {
        // SAFETY: both terms are alive, and are only read.
        self.with(|term| unsafe { sys::enif_is_identical(term.as_c_arg(), other.as_c_arg()) } != 0)
    }
}

impl Encoder for Kept {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.with(|term| term.in_env(env))
    }
}
