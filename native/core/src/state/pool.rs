//! The emptied containers of segments and members that have gone, for the next ones to use.

use super::segment::Event;
use crate::base::{Post, PostId, SegId};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// How many of each kind a group keeps, and how large they may be.
const KEPT: usize = 8;

type Containers<T> = (VecDeque<SegId>, FxHashMap<PostId, Post<T>>);

pub(crate) struct Pool<T> {
    events: Vec<Vec<Event<T>>>,
    members: Vec<Containers<T>>,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Pool { events: Vec::new(), members: Vec::new() }
    }
}

impl<T> Pool<T> {
    pub fn events(&mut self) -> Vec<Event<T>> {
        self.events.pop().unwrap_or_default()
    }

    pub fn keep_events(&mut self, events: Vec<Event<T>>) {
        if self.events.len() < KEPT && events.capacity() <= KEPT && events.is_empty() {
            self.events.push(events);
        }
    }

    pub fn containers(&mut self) -> Containers<T> {
        self.members.pop().unwrap_or_default()
    }

    /// Only those of an idle member, which are empty.
    pub fn keep_containers(&mut self, segs: &mut VecDeque<SegId>, inbox: &mut FxHashMap<PostId, Post<T>>) {
        if self.members.len() < KEPT && segs.capacity().max(inbox.capacity()) <= KEPT {
            self.members.push((std::mem::take(segs), std::mem::take(inbox)));
        }
    }
}
