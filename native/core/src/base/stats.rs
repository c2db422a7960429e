//! Gauges and running totals, striped by thread so that unrelated checkpoints share no cache line.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};

const STRIPES: usize = 16;

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Events,
    Held,
    Checks,
    Settled,
    RolledBack,
    Deadlocks,
    Irreversible,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Unsettled checkpoints.
    pub checkpoints: u64,
    /// Steps that could still be undone.
    pub events: u64,
    /// Speculative messages that nobody has consumed.
    pub held: u64,
    pub checks: u64,
    pub settled: u64,
    pub rolled_back: u64,
    pub deadlocks: u64,
    pub irreversible: u64,
}

#[derive(Default)]
#[repr(align(128))]
struct Stripe([AtomicI64; Counter::Irreversible as usize + 1]);

#[derive(Default)]
pub(crate) struct Counters([Stripe; STRIPES]);

impl Counters {
    pub(crate) fn add(&self, counter: Counter, amount: i64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        self.0[STRIPE.with(|stripe| *stripe)].0[counter as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn read(&self, checkpoints: usize) -> Stats {
        // The stripes are not read at one instant, so under load a gauge can sum to below zero.
        let sum = |counter: Counter| {
            let total: i64 = self.0.iter().map(|stripe| stripe.0[counter as usize].load(Relaxed)).sum();
            total.max(0).unsigned_abs()
        };
        Stats {
            checkpoints: checkpoints as u64,
            events: sum(Counter::Events),
            held: sum(Counter::Held),
            checks: sum(Counter::Checks),
            settled: sum(Counter::Settled),
            rolled_back: sum(Counter::RolledBack),
            deadlocks: sum(Counter::Deadlocks),
            irreversible: sum(Counter::Irreversible),
        }
    }
}
