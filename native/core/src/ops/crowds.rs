//! Crowds: transactions that all depend on each other, and so spend their time undoing each other.
//!
//! The queue keeps most crowds from forming, but it only sees a first call. So a transaction that keeps being taken
//! back in a crowd is re-run whole, and waits in a *line* first. It holds nothing there. Those in a line run one at
//! a time, oldest first. The one who runs may need one who waits, so a waiter that is sent a post goes ahead, and a
//! turn that takes long lets the next one in.

use crate::group::{Check, Group};
use crate::{Cause, CheckId, Checkpoint, Ops, Pid, Process, Role, SegId};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// So many checkpoints in one group are a crowd.
const CROWD: usize = 12;
/// How often a transaction may be taken back in a crowd before it has to wait in line.
const SETBACKS: u64 = 3;
/// How long a turn lasts. It doubles with each earlier one that is still running.
const TURN: Duration = Duration::from_millis(10);
const LONGEST_TURN: Duration = Duration::from_millis(160);
/// The longest that a waiter sleeps between two looks, in milliseconds.
const LONGEST_NAP: usize = 64;

/// By a server of the crowd, so that crowds which have nothing in common do not wait for each other.
pub(crate) type Lines<T> = FxHashMap<Pid, Line<T>>;

pub(crate) struct Line<T> {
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
    fn new() -> Self {
        Line { waiting: BTreeSet::new(), running: Vec::new(), moved: Instant::now() }
    }

    /// Forgets those who are done, or do not come for their turn: they may be suspended. False if nobody is left.
    fn tidy(&mut self, ops: Ops<'_, T>) -> bool {
        self.running.retain(|turn| !turn.is_over());
        for _ in 0..LONGEST_NAP {
            let is_late = self.moved.elapsed() > 2 * LONGEST_TURN;
            if self.waiting.first().is_none_or(|(_, pid)| !is_late && ops.host.alive(*pid)) {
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
}

impl<T> Ops<'_, T> {
    /// The process is about to open its transaction again. Gives the milliseconds after which it has to ask again,
    /// or 0 if it may go on.
    pub fn ask_turn(self, process: &Process<T>) -> usize {
        let Some((key, age)) = *process.line.lock() else { return 0 };
        // It is in a group if it has a history or a post, and then others may be waiting for it.
        let is_needed = process.group.lock().is_some();
        let mut lines = self.engine.lines.lock();
        if is_needed {
            lines.entry(key).and_modify(|line| _ = line.waiting.remove(&(age, process.pid)));
            return 0;
        }
        let line = lines.entry(key).or_insert_with(Line::new);
        line.tidy(self);
        line.waiting.insert((age, process.pid));
        let ahead = line.waiting.range(..(age, process.pid)).take(LONGEST_NAP).count();
        if ahead > 0 || !line.is_free() {
            return ahead.max(1);
        }
        line.waiting.pop_first();
        line.moved = Instant::now();
        line.running.push(Turn { pid: process.pid, since: line.moved, checkpoint: None });
        0
    }

    /// A checkpoint is being opened again, perhaps in its owner's turn.
    pub(super) fn begin_turn(self, checkpoint: &Arc<Checkpoint<T>>) {
        let Some((key, _)) = checkpoint.owner.line.lock().take() else { return };
        let mut lines = self.engine.lines.lock();
        let mut turns = lines.get_mut(&key).into_iter().flat_map(|line| &mut line.running);
        if let Some(turn) = turns.find(|turn| turn.pid == checkpoint.owner() && turn.checkpoint.is_none()) {
            turn.checkpoint = Some(checkpoint.clone());
        }
    }

    /// The janitor's share. False if there is no line.
    pub(super) fn patrol_lines(self) -> bool {
        let mut lines = self.engine.lines.lock();
        lines.retain(|_, line| line.tidy(self));
        !lines.is_empty()
    }
}

impl<T> Check<T> {
    fn has_lost_often(&self) -> bool {
        self.setbacks.count + self.checkpoint.options.attempt > SETBACKS
    }

    /// Each attempt is allowed twice as many, since a program may have the same setbacks on every run.
    fn should_start_over(&self) -> bool {
        self.checkpoint.is_open() && self.setbacks.count >= SETBACKS << self.checkpoint.reruns()
    }
}

impl<T> Group<T> {
    /// These processes are about to be resumed, because a checkpoint of `culprit` has undone `dead`.
    pub(crate) fn note_setbacks(&mut self, culprit: Pid, resumed: impl Iterator<Item = Pid>, dead: &FxHashSet<SegId>) {
        if self.checks.len() < CROWD {
            return;
        }
        let mut key = None;
        for pid in resumed {
            let Some(check) = self.first_transaction(pid) else { continue };
            let (id, age, owner) = (check.checkpoint.id, check.checkpoint.age(), check.checkpoint.owner.clone());
            if dead.contains(&check.start) && check.has_lost_often() {
                *owner.line.lock() = Some((*key.get_or_insert_with(|| self.first_server().unwrap_or(pid)), age));
            } else if let Some(Check { setbacks, .. }) = self.checks.get_mut(&id) {
                setbacks.count += u64::from(setbacks.last_culprit.replace(culprit) != Some(culprit));
            }
        }
    }

    /// Sends those who have lost often to the line, but for the oldest.
    pub(super) fn thin_crowd(&mut self, ops: Ops<'_, T>) {
        if self.checks.len() < CROWD {
            return;
        }
        let transactions = self.members.keys().filter_map(|pid| self.first_transaction(*pid));
        let losers = transactions.filter(|check| check.should_start_over());
        let mut losers: Vec<_> = losers.map(|check| (check.checkpoint.age(), check.checkpoint.clone())).collect();
        losers.sort_unstable_by_key(|(age, _)| *age);
        let key = self.first_server();
        for (age, checkpoint) in losers.into_iter().skip(1).rev().filter(|(_, checkpoint)| checkpoint.is_open()) {
            *checkpoint.owner.line.lock() = key.map(|key| (key, age));
            self.fail(ops, checkpoint.id, Cause::Dependency);
        }
    }

    /// The transaction that the history of the process begins with, if that can be re-run.
    fn first_transaction(&self, pid: Pid) -> Option<&Check<T>> {
        let start = *self.members.get(&pid)?.segs.front()?;
        self.check_at(start).filter(|check| check.checkpoint.options.transaction && self.is_resumable(start))
    }

    /// Servers outlast their clients, so the losers of one crowd mostly agree on this one.
    fn first_server(&self) -> Option<Pid> {
        let members = self.members.iter().filter(|(pid, _)| !pid.is_proxy());
        members.min_by_key(|(pid, member)| (member.process.role() != Role::Server, **pid)).map(|(pid, _)| *pid)
    }
}
