//! Segments and their events.

use crate::base::{AtomicBool, CallId, CheckId, Pid, Point, Post, PostId, SegId};
use smallvec::SmallVec;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Edge {
    pub seg: SegId,
    /// Every edge keeps its head speculative for as long as its tail is. A causal edge also undoes
    /// the head with the tail.
    pub causal: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The paper's forced checkpoint, or what an owner keeps of a checkpoint it rolled back.
    Forced,
    Check(CheckId),
    /// The process's first steps, and the segment that spawned it.
    Spawn(SegId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Commit,
    Rollback,
}

pub(crate) enum Step<T> {
    Check(CheckId),
    Commit(CheckId),
    Send {
        to: Pid,
        id: PostId,
    },
    /// A message for something that is not a local process. `None` once it has been let through.
    Hold {
        destination: u64,
        message: Option<T>,
    },
    /// The post is kept, in case the receipt is undone and the sending is not.
    Receive(PostId, Post<T>),
    /// The reply to a call. Undoing this undoes the call, so there is nothing to keep.
    Answered(Pid),
    /// A stable message, which the process keeps itself.
    ReceiveBare,
    /// It saw that a process has ended.
    Observe(Pid),
    Spawn(Pid),
    Hook(Hook, T),
    /// A change that the process undoes itself.
    Effect,
    Irreversible(T),
    End,
}

pub(crate) struct Event<T> {
    pub time: u64,
    pub step: Step<T>,
}

pub(crate) struct Segment<T> {
    pub point: Point,
    /// False once the process has left the frames that its restore point needs.
    pub resumable: bool,
    /// It has an `Effect`, so the process should hear at once that it is stable or undone.
    pub effects: bool,
    /// Other processes can see one of them.
    pub shared_effects: bool,
    /// Shared with its proxies, and set if it is undone.
    pub undone: Option<Arc<AtomicBool>>,
    /// Scratch for one traversal, and false between operations.
    pub marked: bool,
    pub origin: Origin,
    /// An ancestor, or itself, that is undone whenever it is. This saves needless restore points.
    /// A later join can make it wrong, which widens a rollback and never narrows one.
    pub cover: SegId,
    /// An open checkpoint that reaches it, through segments with the same witness.
    pub witness: CheckId,
    pub ins: SmallVec<[Edge; 2]>,
    pub outs: SmallVec<[Edge; 2]>,
    pub events: Vec<Event<T>>,
    pub marks: Option<Box<Marks>>,
}

/// What a segment has left elsewhere in its group, and takes along when it goes.
#[derive(Default)]
pub(crate) struct Marks {
    /// Its tracked calls.
    pub calls: Vec<CallId>,
    /// The members that have it among their readers.
    pub read: Vec<Pid>,
}

/// A call that a step has made through uninstrumented code.
pub(crate) struct TrackedCall<T> {
    pub from: SegId,
    pub server: Pid,
    pub is_answered: bool,
    /// The message that makes the call fail.
    pub abort: T,
    /// A hook that answers in place of the abort, if the call is undone.
    pub stand_in: Option<T>,
}

impl<T> TrackedCall<T> {
    pub fn new(from: SegId, server: Pid, (abort, stand_in): (T, Option<T>)) -> Self {
        TrackedCall { from, server, is_answered: false, abort, stand_in }
    }
}

impl<T> Segment<T> {
    pub fn check(&self) -> Option<CheckId> {
        match self.origin {
            Origin::Check(id) => Some(id),
            _ => None,
        }
    }
}
