//! Forwards `log` records to Erlang's `logger`, by way of the janitor.
//!
//! A record is made where there is no environment to send from, so it waits for the end of the call.

use super::{atoms, services};
use log::{Level, LevelFilter, Log, Metadata, Record};
use rustler::{Encoder, Env};
use std::cell::RefCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

thread_local!(static RECORDS: RefCell<Vec<(Level, String)>> = const { RefCell::new(Vec::new()) });

/// Of all threads. Looking at this is cheaper than finding the thread's own.
static PENDING: AtomicUsize = AtomicUsize::new(0);

struct Forwarder;

impl Log for Forwarder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record<'_>) {
        let entry = (record.level(), record.args().to_string());
        RECORDS.with_borrow_mut(|records| records.push(entry));
        PENDING.fetch_add(1, Relaxed);
    }

    fn flush(&self) {}
}

pub fn install() {
    if log::set_logger(&Forwarder).is_ok() {
        set_debug(false);
        std::panic::set_hook(Box::new(|panic| log::error!("the native library {panic}")));
    }
}

pub fn set_debug(debug: bool) {
    log::set_max_level(if debug { LevelFilter::Debug } else { LevelFilter::Info });
}

pub fn flush(env: Env<'_>) {
    if PENDING.load(Relaxed) == 0 {
        return;
    }
    for (level, text) in RECORDS.take() {
        PENDING.fetch_sub(1, Relaxed);
        let level = match level {
            Level::Error => atoms::error(),
            Level::Warn => atoms::warning(),
            Level::Info => atoms::info(),
            Level::Debug | Level::Trace => atoms::debug(),
        };
        services::tell(env, services::JANITOR, (atoms::log(), level, text).encode(env));
    }
}
