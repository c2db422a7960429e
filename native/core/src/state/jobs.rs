//! Work that only Erlang code can do, queued for a pool of worker processes.

use super::group::LARGE;
use super::process::{Process, after_delivery};
use crate::base::{Error, Host, Mutex, Parcel, Pid};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

/// A job goes to the worker that its process hashes to, which keeps one sender's jobs in order.
pub const WORKERS: usize = 8;

pub fn worker_for(pid: Pid) -> usize {
    (pid.0.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as usize % WORKERS
}

/// One sender's parcels, and those of their receivers that can take note of them.
pub(crate) struct Relay<T> {
    parcels: Vec<Parcel<T>>,
    receivers: Vec<Arc<Process<T>>>,
}

impl<T> Default for Relay<T> {
    fn default() -> Self {
        Relay { parcels: Vec::new(), receivers: Vec::new() }
    }
}

impl<T> Relay<T> {
    pub fn push(&mut self, parcel: Parcel<T>, receiver: Option<&Arc<Process<T>>>) {
        self.parcels.push(parcel);
        let is_new = |receiver: &&Arc<Process<T>>| self.receivers.last().is_none_or(|last| last.pid != receiver.pid);
        if let Some(receiver) = receiver.filter(|receiver| receiver.is_attached()).filter(is_new) {
            self.receivers.push(receiver.clone());
        }
    }
}

pub enum Work<T> {
    Relay(Vec<Parcel<T>>),
    /// Run these, in this order.
    Hooks(Vec<T>),
    /// Make sure that these undone spawns go away.
    Reap(Vec<Pid>),
    /// A rollback left these irreversible actions behind.
    LeftBehind(Vec<T>),
    /// Call [`crate::Ops::gone`], which was too heavy for the thread that noticed the death.
    Gone(Pid),
}

pub struct Job<T> {
    pub work: Work<T>,
    /// The process whose worker it goes to. For a relay, that is its sender.
    affinity: Pid,
    awaited_by: Vec<Arc<Process<T>>>,
    /// The processes that a relay has messages for.
    receivers: Vec<Arc<Process<T>>>,
}

struct Queue<T> {
    jobs: VecDeque<Job<T>>,
    /// A relay has been taken and not finished. The next must not overtake it.
    is_relaying: bool,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Queue { jobs: VecDeque::new(), is_relaying: false }
    }
}

pub(crate) struct Jobs<T>([Mutex<Queue<T>>; WORKERS]);

impl<T> Default for Jobs<T> {
    fn default() -> Self {
        Jobs(std::array::from_fn(|_| Mutex::default()))
    }
}

impl<T> Jobs<T> {
    pub fn enqueue(&self, host: &dyn Host<T>, affinity: Pid, work: Work<T>, awaited_by: Vec<Arc<Process<T>>>) {
        for process in &awaited_by {
            process.hooks.fetch_add(1, AcqRel);
        }
        self.push_job(host, Job { work, affinity, awaited_by, receivers: Vec::new() });
    }

    pub fn relay(&self, host: &dyn Host<T>, from: Pid, sender: Option<Arc<Process<T>>>, relay: Relay<T>) {
        sender.as_ref().inspect(|sender| _ = sender.relays.fetch_add(1, AcqRel));
        for receiver in &relay.receivers {
            receiver.incoming.fetch_add(1, AcqRel);
        }
        let (work, awaited_by) = (Work::Relay(relay.parcels), sender.into_iter().collect());
        self.push_job(host, Job { work, affinity: from, awaited_by, receivers: relay.receivers });
    }

    fn push_job(&self, host: &dyn Host<T>, job: Job<T>) {
        let worker = worker_for(job.affinity);
        let mut queue = self.0[worker].lock();
        queue.jobs.push_back(job);
        if queue.jobs.len() == 1 && !queue.is_relaying {
            host.summon_worker(worker);
        }
    }

    pub fn next(&self, worker: usize, may_block: bool) -> Result<Option<Job<T>>, Error> {
        let queue = self.0.get(worker).map(|queue| queue.lock());
        let Some(mut queue) = queue.filter(|queue| !queue.is_relaying) else { return Ok(None) };
        let size = match queue.jobs.front().map(|job| &job.work) {
            Some(Work::Relay(parcels)) => parcels.len(),
            Some(Work::Hooks(terms) | Work::LeftBehind(terms)) => terms.len(),
            Some(Work::Reap(pids)) => pids.len() / 8,
            _ => 0,
        };
        if size > LARGE && !may_block {
            return Err(Error::Heavy);
        }
        let job = queue.jobs.pop_front();
        queue.is_relaying = job.as_ref().is_some_and(|job| matches!(job.work, Work::Relay(_)));
        Ok(job)
    }

    pub fn finish(&self, host: &dyn Host<T>, job: Job<T>) {
        if !matches!(job.work, Work::Relay(_)) {
            let done = job.awaited_by.iter().filter(|process| process.hooks.fetch_sub(1, AcqRel) == 1);
            return done.for_each(|process| process.wake(host, None));
        }
        after_delivery(host, job.affinity, job.receivers.iter().map(Arc::as_ref));
        for receiver in &job.receivers {
            receiver.incoming.fetch_sub(1, AcqRel);
        }
        for sender in &job.awaited_by {
            sender.releases.fetch_add(1, AcqRel);
            sender.relays.fetch_sub(1, AcqRel);
        }
        self.0[worker_for(job.affinity)].lock().is_relaying = false;
    }

    pub fn abandon(&self, host: &dyn Host<T>, job: Job<T>) {
        let worker = worker_for(job.affinity);
        self.finish(host, job);
        host.summon_worker(worker);
    }
}
