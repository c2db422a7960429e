//! A term that outlives the call that passed it.
//!
//! A kept term shares its environment with others, to which another thread may be adding. Much of
//! the NIF interface writes to an environment while it seems only to read, so neither the term nor
//! its environment ever leaves this module. It can be compared, sent or copied, and that is all.

use super::ticket;
use super::ticket::Ticket;
use rewind_core::Pid;
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Encoder, Env, LocalPid, OwnedEnv, ResourceArc, Term};
use std::cell::RefCell;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::{Arc, LazyLock, Weak};

/// How many empty environments a thread keeps, to save making them.
const POOLED: usize = if cfg!(valgrind) { 0 } else { 64 };
/// How many terms share an environment, which is about 1 KB. They are freed together.
const SHARED: u8 = 16;

thread_local! {
    static POOL: RefCell<Vec<NonNull<ErlNifEnv>>> = const { RefCell::new(Vec::new()) };
    /// The arenas that recent senders are filling, by a hash of the pid.
    static FILLING: RefCell<[(Pid, Weak<Arena>, u8); 7]> =
        const { RefCell::new([const { (Pid(0), Weak::new(), 0) }; 7]) };
}

struct Arena(NonNull<ErlNifEnv>);

// SAFETY: the environment belongs to no process. Only one thread adds to it at a time, and adding
// a term does not move or change the others. Any thread may read those, which takes no environment.
// Copying a term writes to it only if it has a binary that can still be appended to, and the copy
// that brought it here has put an end to that.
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
        if !POOL.with_borrow_mut(|pool| (pool.len() < POOLED).then(|| pool.push(self.0)).is_some()) {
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
    /// The term has the ticket in it.
    Stored(Arc<(Kept, ResourceArc<Ticket>)>),
}

impl Kept {
    pub fn new(term: Term<'_>) -> Self {
        Kept::stored(term).unwrap_or_else(|| Kept::copied(term))
    }

    fn stored(term: Term<'_>) -> Option<Self> {
        let ticket = ticket::ticket_in(term)?;
        let kept = OwnedEnv::new().run(|env| Kept::copied(ticket::with_ticket(env, term, &ticket)));
        Some(Kept(Content::Stored(Arc::new((kept, ticket)))))
    }

    fn copied(term: Term<'_>) -> Self {
        let arena = Arena::new();
        // SAFETY: the arena is new.
        Kept(Content::Copied { term: unsafe { arena.add(term) }, arena, replaced: Some(0) })
    }

    /// A term that is made when it is first looked at, if ever.
    pub fn later(make: impl for<'a> FnOnce(Env<'a>) -> Term<'a> + Send + 'static) -> Self {
        Kept(Content::Later(Box::new(LazyLock::new(|| OwnedEnv::new().run(|env| Kept::new(make(env)))))))
    }

    /// Shares an arena with the process's previous terms, which are likely to be freed together.
    pub fn of(pid: Pid, term: Term<'_>) -> Self {
        if let Some(stored) = Kept::stored(term) {
            return stored;
        }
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
                // SAFETY: only this value may add to the arena.
                *old = unsafe { arena.add(term) };
            }
            _ => *self = Kept::new(term),
        }
    }

    /// The term is valid for as long as the arena is.
    fn place(&self) -> (&Arc<Arena>, ErlNifTerm) {
        match &self.0 {
            Content::Copied { arena, term, .. } => (arena, *term),
            Content::Later(made) => made.place(),
            Content::Stored(stored) => stored.0.place(),
        }
    }

    pub fn ticket(&self) -> Option<&Ticket> {
        if let Content::Stored(stored) = &self.0 { Some(&stored.1) } else { None }
    }

    /// Not for a request's result, where [`Encoder::encode`] sees to it that a ticket is redeemed.
    pub fn copy_to<'a>(&self, env: Env<'a>) -> Term<'a> {
        // SAFETY: the term is alive and only read, and the copy belongs to `env`.
        unsafe { Term::new(env, sys::enif_make_copy(env.as_c_arg(), self.place().1)) }
    }

    pub fn is(&self, other: Term<'_>) -> bool {
        // SAFETY: both terms are alive, and are only read.
        unsafe { sys::enif_is_identical(self.place().1, other.as_c_arg()) != 0 }
    }

    /// False if `enif_send` refuses.
    pub fn try_send(&self, caller: Env<'_>, to: LocalPid) -> bool {
        // SAFETY: `caller` is this thread's, and without a message environment the term is only copied.
        unsafe { sys::enif_send(caller.as_c_arg(), to.as_c_arg(), std::ptr::null_mut(), self.place().1) != 0 }
    }
}

/// Shares the term, but not the right to add to its arena.
impl Clone for Kept {
    fn clone(&self) -> Self {
        if let Content::Stored(stored) = &self.0 {
            return Kept(Content::Stored(stored.clone()));
        }
        let (arena, term) = self.place();
        Kept(Content::Copied { arena: arena.clone(), term, replaced: None })
    }
}

impl Encoder for Kept {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        if self.ticket().is_some() {
            ticket::note_handed_out();
        }
        self.copy_to(env)
    }
}
