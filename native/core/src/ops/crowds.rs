//! Crowds: transactions that all depend on each other, and so spend their time undoing each other.
//!
//! The queue keeps most crowds from forming, but it only sees a first call. So a transaction that keeps being taken
//! back in a crowd is re-run whole, and waits in a *line* first. It holds nothing there. Those in a line run one at
//! a time, oldest first. The one who runs may need one who waits, so a waiter that is sent a post goes ahead, and a
//! turn that takes long lets the next one in.

use super::engine::Ops;
use super::lines::Line;
use crate::base::Cause;
use crate::group::{CROWD, Context};
use crate::state::{Checkpoint, Group, Process};
use std::sync::Arc;

impl<T> Ops<'_, T> {
    /// The process is about to open its transaction again. Gives the milliseconds after which it has to ask again,
    /// or 0 if it may go on.
    pub fn ask_turn(&self, process: &Process<T>) -> usize {
        // It is in a group if it has a history or a post, and then others may be waiting for it.
        let is_needed = process.group.lock().is_some();
        let nap = self.stand_back(process, is_needed);
        let Some((key, age)) = process.line.lock().filter(|_| nap == 0) else { return nap };
        let mut lines = self.engine.lines.lock();
        if is_needed {
            lines.entry(key).and_modify(|line| line.leave(age, process.pid));
            return 0;
        }
        lines.entry(key).or_insert_with(Line::new).ask(self.host, age, process.pid)
    }

    /// As [`Ops::ask_turn`], for the wait for an older transaction.
    fn stand_back(&self, process: &Process<T>, is_needed: bool) -> usize {
        let Some(wait) = *process.standing_back.lock() else { return 0 };
        let is_open = self.registry.checkpoints.get(&wait.older).is_some_and(|older| older.is_open());
        if is_open && !is_needed && wait.since.elapsed() < wait.limit {
            return 1 + (wait.since.elapsed().as_millis() / 8).min(32) as usize;
        }
        *process.standing_back.lock() = None;
        0
    }

    /// A checkpoint is being opened again, perhaps in its owner's turn.
    pub(super) fn begin_turn(&self, checkpoint: &Arc<Checkpoint<T>>) {
        let Some((key, _)) = checkpoint.owner.line.lock().take() else { return };
        self.engine.lines.lock().entry(key).and_modify(|line| line.note_opened(checkpoint));
    }

    /// The janitor's share. False if there is no line.
    pub(super) fn patrol_lines(&self) -> bool {
        let mut lines = self.engine.lines.lock();
        lines.retain(|_, line| line.tidy(self.host));
        !lines.is_empty()
    }
}

impl<T> Group<T> {
    /// Sends those who have lost often to the line, but for the oldest.
    pub(super) fn thin_crowd(&mut self, cx: &Context<'_, T>) {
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
            self.fail(cx, checkpoint.id, Cause::Dependency);
        }
    }
}
