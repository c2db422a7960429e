//! Looking into tuples.

use rustler::Term;
use rustler::sys::enif_get_tuple;

/// A tuple's elements, without the copy of them all that rustler would make.
pub fn tuple_fields<'a>(term: Term<'a>) -> Option<impl ExactSizeIterator<Item = Term<'a>> + DoubleEndedIterator> {
    let (env, mut arity, mut array) = (term.get_env(), 0, std::ptr::null());
    // SAFETY: the term belongs to `env`, and the out-parameters are valid.
    let is_tuple = unsafe { enif_get_tuple(env.as_c_arg(), term.as_c_arg(), &mut arity, &mut array) } != 0;
    // SAFETY: the array has `arity` terms of `env`, and lives as long as that does.
    is_tuple.then(|| (0..arity as usize).map(move |at| unsafe { Term::new(env, *array.add(at)) }))
}
