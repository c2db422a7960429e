//! NIFs that skip rustler's per-call vector and its hashed lookup of the resource type. Each
//! instrumented receive calls two of them, even while nothing is speculative.

use super::logging;
use rustler::codegen_runtime::handle_nif_result;
use rustler::sys::{ErlNifEnv, ErlNifTerm};
use rustler::{Env, NifResult, Term};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub type RawNif<const N: usize> = for<'a> fn(Env<'a>, [Term<'a>; N]) -> NifResult<Term<'a>>;

/// # Safety
/// The pointers must be those that the emulator passed to a NIF of arity `N`.
#[inline(always)]
pub unsafe fn enter<const N: usize>(raw: *mut ErlNifEnv, argv: *const ErlNifTerm, nif: RawNif<N>) -> ErlNifTerm {
    // SAFETY: by the contract above.
    unsafe {
        let env = Env::new(&raw, raw);
        let arguments = std::array::from_fn(|index| Term::new(env, *argv.add(index)));
        match catch_unwind(AssertUnwindSafe(|| nif(env, arguments))) {
            Ok(Ok(term)) => term.as_c_arg(),
            failure => {
                logging::flush(env);
                handle_nif_result(failure, env).apply(env)
            }
        }
    }
}

/// Exports a [`RawNif`] function under its own name.
macro_rules! export_raw {
    ($name:ident / $arity:literal) => {
        rustler::codegen_runtime::inventory::submit!(rustler::Nif {
            name: concat!(stringify!($name), "\0").as_ptr().cast(),
            arity: $arity,
            flags: 0,
            raw_func: {
                unsafe extern "C" fn raw(
                    env: *mut rustler::sys::ErlNifEnv,
                    _: std::ffi::c_int,
                    argv: *const rustler::sys::ErlNifTerm,
                ) -> rustler::sys::ErlNifTerm {
                    // SAFETY: only the emulator calls this, with the arity declared above.
                    unsafe { $crate::vm::raw_nif::enter::<$arity>(env, argv, $name) }
                }
                raw
            },
        });
    };
}

pub(crate) use export_raw;
