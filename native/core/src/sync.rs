//! The engine's only source of locks and atomics, so that a model checker can replace them.

pub(crate) use parking_lot::{Mutex, MutexGuard};
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

/// Gives up after a wait that a normal scheduler can afford.
pub(crate) fn lock_briefly<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    mutex.try_lock_for(std::time::Duration::from_micros(250))
}
