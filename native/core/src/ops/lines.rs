//! A line: those who wait to run their transactions again, and those whose turn it is.

use crate::base::{CheckId, Host, Pid};
use crate::state::Checkpoint;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a turn lasts. It doubles with each earlier one that is still running.
const TURN: Duration = Duration::from_millis(10);
const LONGEST_TURN: Duration = Duration::from_millis(160);
/// The longest that a waiter sleeps between two looks, in milliseconds.
const LONGEST_NAP: usize = 64;

/// By a server of the crowd, so that crowds which have nothing in common do not wait for each other.
pub(super) type Lines<T> = FxHashMap<Pid, Line<T>>;

pub(super) struct Line<T> {
    /// By the age of their transactions.
    waiting: BTreeSet<(CheckId, Pid)>,
    /// Oldest turn first.
    running: Vec<Turn<T>>,
    /// When the last one left `waiting`.
    moved: Instant,
}

struct Turn<T> {
    pid: Pid,
    since: Instant,
    /// None until it has been opened.
    checkpoint: Option<Arc<Checkpoint<T>>>,
}

impl<T> Turn<T> {
    fn is_over(&self) -> bool {
        match &self.checkpoint {
            Some(checkpoint) => !checkpoint.is_open(),
            None => self.since.elapsed() > LONGEST_TURN,
        }
    }
}

impl<T> Line<T> {
    pub fn new() -> Self {
        Line { waiting: BTreeSet::new(), running: Vec::new(), moved: Instant::now() }
    }

    /// Forgets those who are done, or do not come for their turn: they may be suspended. False if nobody is left.
    pub fn tidy(&mut self, host: &dyn Host<T>) -> bool {
        self.running.retain(|turn| !turn.is_over());
        for _ in 0..LONGEST_NAP {
            let is_late = self.moved.elapsed() > 2 * LONGEST_TURN;
            if self.waiting.first().is_none_or(|(_, pid)| !is_late && host.alive(*pid)) {
                break;
            }
            self.waiting.pop_first();
            self.moved = Instant::now();
        }
        !self.waiting.is_empty() || !self.running.is_empty()
    }

    fn is_free(&self) -> bool {
        let length = self.running.iter().skip(1).fold(TURN, |length, _| LONGEST_TURN.min(2 * length));
        self.running.last().is_none_or(|turn| turn.since.elapsed() >= length)
    }

    /// Gives the milliseconds after which the process has to ask again, or 0 if its turn has begun.
    pub fn ask(&mut self, host: &dyn Host<T>, age: CheckId, pid: Pid) -> usize {
        self.tidy(host);
        self.waiting.insert((age, pid));
        let ahead = self.waiting.range(..(age, pid)).take(LONGEST_NAP).count();
        if ahead > 0 || !self.is_free() {
            return ahead.max(1);
        }
        self.waiting.pop_first();
        self.moved = Instant::now();
        self.running.push(Turn { pid, since: self.moved, checkpoint: None });
        0
    }

    pub fn leave(&mut self, age: CheckId, pid: Pid) {
        self.waiting.remove(&(age, pid));
    }

    /// The turn of its owner, if it has one, lasts while the checkpoint is open.
    pub fn note_opened(&mut self, checkpoint: &Arc<Checkpoint<T>>) {
        let is_owners = |turn: &&mut Turn<T>| turn.pid == checkpoint.owner() && turn.checkpoint.is_none();
        if let Some(turn) = self.running.iter_mut().find(is_owners) {
            turn.checkpoint = Some(checkpoint.clone());
        }
    }
}
