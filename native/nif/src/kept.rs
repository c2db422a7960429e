//! A term that outlives the call that passed it.

use rustler::env::{OwnedEnv, SavedTerm};
use rustler::{Encoder, Env, Term};

pub struct Kept {
    env: OwnedEnv,
    term: SavedTerm,
}

impl Kept {
    pub fn new(term: Term<'_>) -> Self {
        let env = OwnedEnv::new();
        let term = env.save(term);
        Kept { env, term }
    }

    pub fn replace(&mut self, term: Term<'_>) {
        self.env.clear();
        self.term = self.env.save(term);
    }

    /// Looks at the term where it is, without a copy.
    pub fn with<R>(&self, look: impl FnOnce(Term<'_>) -> R) -> R {
        self.env.run(|env| look(self.term.load(env)))
    }
}

impl Encoder for Kept {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.with(|term| term.in_env(env))
    }
}
