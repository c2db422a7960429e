//! The BEAM's side of the Rewind engine: decode, call the engine, carry out its effects.

#[path = "requests/aliases.rs"]
mod aliases;
#[path = "vm/allocator.rs"]
mod allocator;
#[path = "vm/atoms.rs"]
mod atoms;
#[path = "host/beam.rs"]
mod beam;
#[path = "requests/checkpoint.rs"]
mod checkpoint;
#[path = "requests/cluster.rs"]
mod cluster;
#[path = "vm/courier.rs"]
mod courier;
#[path = "terms/decode.rs"]
mod decode;
#[path = "terms/encode.rs"]
mod encode;
#[path = "host/handle.rs"]
mod handle;
#[path = "terms/kept.rs"]
mod kept;
#[path = "vm/raw_nif.rs"]
mod lean;
#[path = "vm/logging.rs"]
mod logging;
#[path = "requests/parking.rs"]
mod process;
mod record;
#[path = "requests/own.rs"]
mod requests;
#[path = "requests/service.rs"]
mod service;
#[path = "terms/ticket.rs"]
mod store;
#[path = "requests/timers.rs"]
mod timers;
#[path = "requests/tracer.rs"]
mod tracer;
#[path = "requests/witness.rs"]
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
