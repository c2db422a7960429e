//! The engine's only source of locks, atomics and tables, so that a model checker can replace them.
//!
//! That takes `--cfg shuttle`, which unlike a cargo feature cannot reach a build that did not ask.

pub(crate) use primitives::*;

#[cfg(not(shuttle))]
mod primitives {
    pub(crate) use parking_lot::{Mutex, MutexGuard};
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

    pub(crate) type Table<K, V> = dashmap::DashMap<K, V, rustc_hash::FxBuildHasher>;

    /// Gives up after a wait that a normal scheduler can afford.
    pub(crate) fn lock_briefly<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
        mutex.try_lock_for(std::time::Duration::from_micros(250))
    }
}

#[cfg(shuttle)]
mod primitives {
    pub(crate) use shuttle::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
    pub(crate) use shuttle_dashmap::DashMap as Table;
    pub(crate) use shuttle_parking_lot::{Mutex, MutexGuard};

    pub(crate) fn lock_briefly<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
        mutex.try_lock()
    }
}
