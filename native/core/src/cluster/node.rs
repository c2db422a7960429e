//! The node's part of the protocol, and the way from it into a group.

use super::frame::Id;
use super::tables::Tables;
use crate::base::{Counter, Error, Mutex, MutexGuard, Options, Pid, SegId};
use crate::group::Context;
use crate::state::{Check, Checkpoint, Delay, Group, Origin, Process};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

pub struct Cluster<T> {
    pub(super) tables: Mutex<Tables<T>>,
    /// What to call the checkpoint of a proxy. An engine without peers has none.
    handle: Option<Namer<T>>,
}

type Namer<T> = fn(&Arc<Checkpoint<T>>) -> T;

impl<T> Default for Cluster<T> {
    fn default() -> Self {
        Cluster { tables: Mutex::default(), handle: None }
    }
}

impl<T> Cluster<T> {
    pub(crate) fn new(incarnation: u64, handle: Namer<T>) -> Self {
        let cluster = Cluster { tables: Mutex::default(), handle: Some(handle) };
        cluster.tables.lock().incarnation = incarnation;
        cluster
    }

    pub(crate) fn ops<'a>(&'a self, cx: &'a Context<'a, T>) -> ClusterOps<'a, T> {
        ClusterOps { cx, cluster: self }
    }

    /// Whether the patrol has anything to do here.
    pub(crate) fn is_busy(&self) -> bool {
        self.tables.lock().is_busy()
    }
}

/// The operations that concern other nodes.
pub struct ClusterOps<'a, T> {
    cx: &'a Context<'a, T>,
    cluster: &'a Cluster<T>,
}

impl<'a, T> Deref for ClusterOps<'a, T> {
    type Target = Context<'a, T>;

    fn deref(&self) -> &Context<'a, T> {
        self.cx
    }
}

/// Why a frame has to be handled again. What its handler has done so far is safe to repeat.
pub(super) enum Stall {
    Heavy,
    Later,
}

/// For a step in a group that may have gone meanwhile, and then has nothing to do.
pub(super) fn if_there<R>(result: Result<R, Error>) -> Result<Option<R>, Stall> {
    match result {
        Err(Error::Heavy) => Err(Stall::Heavy),
        other => Ok(other.ok()),
    }
}

impl<'a, T> ClusterOps<'a, T> {
    pub(super) fn tables(&self) -> MutexGuard<'a, Tables<T>> {
        self.cluster.tables.lock()
    }

    /// The process at this end of a tie.
    pub(super) fn tied(&self, tie: Id) -> Option<Arc<Process<T>>> {
        let (pid, _) = *self.tables().ties.get(&tie)?;
        self.registry.find(pid)
    }

    /// A process that stands for something on another node. It counts as dead, so that nothing
    /// waits for it to sync, and it leaves the tables with its last segment.
    pub(super) fn new_proxy(&self) -> Arc<Process<T>> {
        let process = self.registry.process(Pid::proxy(self.tables().fresh().serial));
        process.watched.store(true, Release);
        process.dead.store(true, Release);
        process
    }

    /// Runs a step whose cost can grow with the group, if the process is still in one.
    pub(super) fn at_border<R>(
        &self,
        process: Option<Arc<Process<T>>>,
        step: impl FnOnce(&mut Group<T>) -> R,
    ) -> Result<Option<R>, Stall> {
        let Some(process) = process else { return Ok(None) };
        if_there(self.in_group(&process, |group| {
            self.afford(|| group.is_large())?;
            Ok(step(group))
        }))
    }
}

impl<T> Group<T> {
    /// Starts a segment of a proxy process, under a checkpoint of its own.
    pub(super) fn start_proxy(&mut self, ops: &ClusterOps<'_, T>, pid: Pid, strict: bool) -> Option<SegId> {
        let member = self.members.get_mut(&pid)?;
        let options = Options { strict, max_events: u64::MAX, ..Options::default() };
        let checkpoint = ops.registry.checkpoint(&member.process, options);
        let (id, handle) = (checkpoint.id, ops.cluster.handle?(&checkpoint));
        member.open += 1;
        // It may have left the table with its last segment, just before it joined this group.
        ops.registry.processes.insert(pid, member.process.clone());
        let start = self.start_segment(pid, Origin::Check(id), None)?;
        let witnessed = self.segs.get(&start).filter(|seg| seg.witness == id).map(|_| start).into_iter().collect();
        ops.registry.checkpoints.insert(id, checkpoint.clone());
        self.checks.insert(
            id,
            Check { checkpoint, handle, start, witnessed, delay: Delay::new(id), setbacks: Default::default() },
        );
        ops.count(Counter::Checks, 1);
        ops.keep_patrolling();
        Some(start)
    }
}
