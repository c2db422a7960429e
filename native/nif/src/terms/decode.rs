//! Requests: an atom, or a tuple that starts with one.

use super::checkpoint::CheckpointRef;
use super::kept::Kept;
use crate::vm::to_pid;
use rewind_core::{Checkpoint, Pid};
use rustler::sys::{ErlNifTerm, enif_get_tuple};
use rustler::{Atom, Decoder, Env, Error, NifResult, Term};
use std::sync::Arc;

pub struct Request<'a> {
    pub name: Atom,
    env: Env<'a>,
    fields: &'a [ErlNifTerm],
}

/// Fields count from 1, after the name.
impl<'a> Request<'a> {
    pub fn new(term: Term<'a>) -> NifResult<Self> {
        let env = term.get_env();
        let (mut arity, mut first) = (0, std::ptr::null());
        // SAFETY: the elements of a tuple live as long as its environment.
        let fields = unsafe {
            match enif_get_tuple(env.as_c_arg(), term.as_c_arg(), &mut arity, &mut first) {
                0 => &[],
                _ => std::slice::from_raw_parts(first, usize::try_from(arity).unwrap_or_default()),
            }
        };
        // SAFETY: likewise.
        let name = fields.first().map_or(term, |name| unsafe { Term::new(env, *name) }).decode()?;
        Ok(Request { name, env, fields })
    }

    pub fn term(&self, field: usize) -> NifResult<Term<'a>> {
        // SAFETY: the fields are terms of this environment.
        self.fields.get(field).map(|term| unsafe { Term::new(self.env, *term) }).ok_or(Error::BadArg)
    }

    pub fn get<T: Decoder<'a>>(&self, field: usize) -> NifResult<T> {
        self.term(field)?.decode()
    }

    /// `None` for any atom.
    pub fn optional(&self, field: usize) -> NifResult<Option<u64>> {
        if self.term(field)?.is_atom() { Ok(None) } else { self.get(field).map(Some) }
    }

    /// A pid of an earlier run of this node passes for local in Erlang. It stands for a dead process.
    pub fn pid(&self, field: usize) -> NifResult<Pid> {
        let term = self.term(field)?;
        to_pid(term).or_else(|error| if term.is_pid() { Ok(Pid::NOBODY) } else { Err(error) })
    }

    pub fn keep(&self, field: usize) -> NifResult<Kept> {
        self.term(field).map(Kept::new)
    }

    pub fn checkpoint(&self, field: usize) -> NifResult<&'a Arc<Checkpoint<Kept>>> {
        self.get::<&CheckpointRef>(field).map(|resource| &resource.0)
    }

    pub fn choice<T: Copy>(&self, field: usize, choices: &[(Atom, T)]) -> NifResult<T> {
        let atom: Atom = self.get(field)?;
        choices.iter().find(|(name, _)| *name == atom).map(|(_, value)| *value).ok_or(Error::BadArg)
    }
}

/// A `match` on the name of a request, with each atom given by its function in `atoms`.
macro_rules! dispatch {
    ($request:expr, { $($name:ident => $result:expr,)+ }) => {
        $(if $request.name == $crate::vm::atoms::$name() { $result } else)+ { return Err(rustler::Error::BadArg) }
    };
}

pub(crate) use dispatch;
