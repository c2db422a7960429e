//! The BEAM's side of the Rewind engine: decode, call the engine, carry out its effects.
//!
//! Each folder is a layer, and uses only those after it: `requests`, `host`, `terms`, `vm`.
//! `native/check-layers.sh` checks that.

mod host;
mod requests;
mod terms;
mod vm;

use rustler::{Env, Term};

fn load(env: Env<'_>, _: Term<'_>) -> bool {
    vm::logging::install();
    vm::courier::start() && host::handle::register(env)
}

rustler::init!("rewind_nif", load = load);
