//! What a worker asks.

use super::engine::{Engine, Ops};
use crate::base::Error;
use crate::state::Job;

impl<T> Engine<T> {
    /// Whoever gets a job asks again after it, until there is none.
    ///
    /// Fails with `Heavy` if the job is too large to hand over on a thread that may not block.
    pub fn next_job(&self, worker: usize, may_block: bool) -> Result<Option<Job<T>>, Error> {
        self.registry.jobs.next(worker, may_block)
    }
}

impl<T> Ops<'_, T> {
    /// Lets the processes that wait for this job go on. Call it once the work is done.
    pub fn finish_job(&self, job: Job<T>) {
        self.registry.jobs.finish(self.host, job);
    }

    /// The same, for a job whose taker has died, and so will not ask for the next.
    pub fn abandon_job(&self, job: Job<T>) {
        self.registry.jobs.abandon(self.host, job);
    }
}
