//! The NIFs, one file per concern. Each decodes a request, calls the engine and encodes its result.

mod aliases;
mod checkpoint;
mod cluster;
mod own;
mod parking;
mod record;
mod service;
mod store;
mod timers;
mod tracer;
mod witness;
