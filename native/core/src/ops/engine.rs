//! The engine as its host holds it. This is where the layers are put together.

use super::lines::Lines;
use crate::base::{Error, Host, Mutex, Options, Pid, Stats};
use crate::cluster::{Cluster, ClusterOps};
use crate::group::Context;
use crate::state::{Checkpoint, Process, Registry};
use crate::tape::{Site, Tape};
use std::ops::Deref;
use std::sync::Arc;

pub struct Engine<T> {
    pub(super) registry: Registry<T>,
    pub(super) lines: Mutex<Lines<T>>,
    cluster: Cluster<T>,
}

impl<T> Default for Engine<T> {
    fn default() -> Self {
        Engine { registry: Registry::default(), lines: Mutex::default(), cluster: Cluster::default() }
    }
}

impl<T> Engine<T> {
    /// An engine that can have peers. No other run of any node may have the same `incarnation`.
    /// `handle` says what to call a checkpoint that the engine opens itself.
    pub fn with_peers(incarnation: u64, handle: fn(&Arc<Checkpoint<T>>) -> T) -> Self {
        Engine { cluster: Cluster::new(incarnation, handle), ..Engine::default() }
    }

    /// The engine's operations, with their effects going to `host`.
    pub fn ops<'a>(&'a self, host: &'a dyn Host<T>) -> Ops<'a, T> {
        Ops { cx: Context { registry: &self.registry, host, protocol: &self.cluster }, engine: self }
    }

    pub fn process(&self, pid: Pid) -> Arc<Process<T>> {
        self.registry.process(pid)
    }

    pub fn find(&self, pid: Pid) -> Option<Arc<Process<T>>> {
        self.registry.find(pid)
    }

    /// Drops a process that never took part in a checkpoint. The others go in [`Ops::gone`].
    pub fn forget(&self, process: &Arc<Process<T>>) {
        self.registry.forget(process);
    }

    /// A checkpoint for [`Ops::check`] to open.
    pub fn checkpoint(&self, owner: &Arc<Process<T>>, options: Options) -> Arc<Checkpoint<T>> {
        self.registry.checkpoint(owner, options)
    }

    /// False only if no checkpoint is unsettled.
    pub fn is_active(&self) -> bool {
        self.registry.is_active()
    }

    pub fn stats(&self) -> Stats {
        self.registry.counters.read(self.registry.checkpoints.len())
    }

    pub fn cluster(&self) -> &Cluster<T> {
        &self.cluster
    }
}

pub struct Ops<'a, T> {
    pub(super) cx: Context<'a, T>,
    pub(super) engine: &'a Engine<T>,
}

/// The rules of a group are given only this part, and so cannot call an operation.
impl<'a, T> Deref for Ops<'a, T> {
    type Target = Context<'a, T>;

    fn deref(&self) -> &Context<'a, T> {
        &self.cx
    }
}

impl<T> Ops<'_, T> {
    /// The operations that concern other nodes.
    pub fn cluster(&self) -> ClusterOps<'_, T> {
        self.engine.cluster.ops(self)
    }

    /// Makes a checkpoint that has just been opened the next attempt on the tape.
    pub fn record(&self, checkpoint: &Checkpoint<T>, tape: &Arc<Tape>, site: Option<Site>) -> Result<(), Error> {
        tape.begin_attempt(self, checkpoint, site)
    }
}
