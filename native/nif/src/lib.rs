//! The BEAM's side of the Rewind engine: decode, call the engine, carry out its effects.

mod aliases;
mod allocator;
mod atoms;
mod beam;
mod checkpoint;
mod cluster;
mod courier;
mod decode;
mod encode;
mod handle;
mod kept;
mod lean;
mod logging;
mod process;
mod record;
mod requests;
mod service;
mod store;
mod timers;
mod tracer;
mod witness;

use kept::Kept;
use rewind_core::Engine;
use rustler::{Env, Term};
use std::sync::LazyLock;

static ENGINE: LazyLock<Engine<Kept>> = LazyLock::new(|| Engine::with_incarnation(cluster::incarnation()));

fn load(env: Env<'_>, _: Term<'_>) -> bool {
    logging::install();
    courier::start() && handle::register(env)
}

rustler::init!("rewind_nif", load = load);
