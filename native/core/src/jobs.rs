//! Work that only Erlang code can do, queued for a pool of worker processes.

use crate::group::LARGE;
use crate::sync::Mutex;
use crate::{Engine, Error, Ops, Pid, Process};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

/// A job goes to the worker that its process hashes to, which keeps one sender's jobs in order.
pub const WORKERS: usize = 8;

pub fn worker_for(pid: Pid) -> usize {
    (pid.0.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as usize % WORKERS
}

/// A message on its way out of the engine.
pub enum Parcel<T> {
    To(Pid, T),
    /// The term names its own destination: an alias, a port or something on another node.
    Addressed(T),
}

pub enum Work<T> {
    Relay(Vec<Parcel<T>>),
    /// Run these, in this order.
    Hooks(Vec<T>),
    /// Make sure that these undone spawns go away.
    Reap(Vec<Pid>),
    /// A rollback left these irreversible actions behind.
    LeftBehind(Vec<T>),
    /// Call [`Ops::gone`], which was too heavy for the thread that noticed the death.
    Gone(Pid),
}

pub struct Job<T> {
    pub work: Work<T>,
    pub(crate) awaited_by: Vec<Arc<Process<T>>>,
}

pub(crate) type Queue<T> = Mutex<VecDeque<Job<T>>>;

impl<T> Job<T> {
    /// Lets the processes that wait for this job go on. Call it once the work is done.
    pub fn finish(self, ops: Ops<'_, T>) {
        for process in &self.awaited_by {
            if matches!(self.work, Work::Relay(_)) {
                process.releases.fetch_add(1, AcqRel);
                process.relays.fetch_sub(1, AcqRel);
            } else if process.hooks.fetch_sub(1, AcqRel) == 1 {
                process.ring(ops.host, None);
            }
        }
    }
}

impl<T> Engine<T> {
    /// Fails with `Heavy` if the job is too large to hand over on a thread that may not block.
    pub fn next_job(&self, worker: usize, may_block: bool) -> Result<Option<Job<T>>, Error> {
        let Some(mut queue) = self.queues.get(worker).map(|queue| queue.lock()) else { return Ok(None) };
        let size = match queue.front().map(|job| &job.work) {
            Some(Work::Relay(parcels)) => parcels.len(),
            Some(Work::Hooks(terms) | Work::LeftBehind(terms)) => terms.len(),
            Some(Work::Reap(pids)) => pids.len() / 8,
            _ => 0,
        };
        if size > LARGE && !may_block { Err(Error::Heavy) } else { Ok(queue.pop_front()) }
    }
}

impl<T> Ops<'_, T> {
    pub(crate) fn enqueue(self, affinity: Pid, work: Work<T>, awaited_by: Vec<Arc<Process<T>>>) {
        for process in &awaited_by {
            let count = if matches!(work, Work::Relay(_)) { &process.relays } else { &process.hooks };
            count.fetch_add(1, AcqRel);
        }
        let worker = worker_for(affinity);
        let mut queue = self.engine.queues[worker].lock();
        queue.push_back(Job { work, awaited_by });
        if queue.len() == 1 {
            self.host.summon_worker(worker);
        }
    }
}
