//! A history with its meaning worked out. Serialized, it is the `json` format.
//!
//! Every number is a position in one of the lists.

use rewind_history::{History, Kind};
use serde::Serialize;

/// How many active checkpoints a step lists. Deep nesting would make the full sets quadratic.
pub const MAX_ACTIVE: usize = 32;

#[derive(Serialize)]
pub struct Timeline {
    /// What became of each attempt, in words.
    pub summary: Vec<String>,
    pub omitted: u64,
    pub processes: Vec<Process>,
    pub checkpoints: Vec<Checkpoint>,
    pub messages: Vec<Message>,
    pub events: Vec<Step>,
    #[serde(skip)]
    pub history: History,
}

#[derive(Serialize)]
pub struct Process {
    pub pid: String,
    /// With the pid added, if another process has the same.
    pub name: String,
    /// A behaviour's state before its first event.
    pub state: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Open,
    Delayed,
    /// It can only be undone with its check, by a checkpoint around it.
    Committed,
    Settled,
    RolledBack,
}

#[derive(Serialize)]
pub struct Checkpoint {
    pub name: String,
    pub owner: usize,
    pub label: String,
    pub attempt: u64,
    pub recorded: bool,
    /// At the end of the history.
    pub status: Status,
    /// The rollback that undid it.
    pub undone_by: Option<usize>,
    /// The rollback that sent its owner back to it after it had failed.
    pub rerun_by: Option<usize>,
    /// The latest rollback that took its owner back to a place after the check.
    pub resumed_by: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    Pending,
    Received,
    Redelivered,
    Released,
    Withdrawn,
}

#[derive(Serialize)]
pub struct Message {
    pub from: Option<usize>,
    pub to: usize,
    pub text: String,
    pub held: bool,
    /// At the end of the history.
    pub status: Delivery,
    pub sent: Option<usize>,
    /// Its first receipt.
    pub received: Option<usize>,
}

#[derive(Default, Serialize)]
pub struct Step {
    pub process: usize,
    pub kind: &'static str,
    pub text: String,
    pub site: Option<String>,
    /// The checkpoints that could undo its process just after it: the paper's C.
    pub active: Vec<usize>,
    /// The events that it depends on directly.
    pub causes: Vec<usize>,
    /// The rollback that undid it.
    pub undone_by: Option<usize>,
    /// The rollback that it is a part of.
    pub part_of: Option<usize>,
    /// A behaviour's state just after it, where that is known.
    pub state: Option<String>,
    /// The messages that start and stop being pending.
    pub adds: Vec<usize>,
    pub removes: Vec<usize>,
    /// The checkpoints whose status it changes.
    pub statuses: Vec<(usize, Status)>,
}

impl Timeline {
    pub fn steps(&self) -> impl Iterator<Item = (usize, &Step, &Kind)> {
        self.events.iter().zip(&self.history.events).enumerate().map(|(at, (step, event))| (at, step, &event.kind))
    }

    pub fn kind(&self, event: usize) -> &Kind {
        &self.history.events[event].kind
    }

    pub fn name(&self, process: usize) -> &str {
        &self.processes[process].name
    }

    /// Whether the step was taken back. An irreversible one stands although its place is undone.
    pub fn is_undone(&self, event: usize) -> bool {
        self.events[event].undone_by.is_some() && !matches!(self.kind(event), Kind::Irreversible { .. })
    }
}

pub fn tau(checkpoint: usize) -> String {
    format!("τ{}", checkpoint + 1)
}

/// A set of checkpoints as the paper writes it, with at most `limit` of them spelt out.
pub fn set(checkpoints: &[usize], limit: usize) -> String {
    let mut names: Vec<_> = checkpoints.iter().take(limit).copied().map(tau).collect();
    if checkpoints.len() > limit || checkpoints.len() == MAX_ACTIVE {
        names.push("…".into());
    }
    format!("{{{}}}", names.join(","))
}
