//! Version 1 of a history.
//!
//! The order of these fields and variants is the file format. A new kind of event needs no new
//! version if it is written as [`Kind::Other`], which every reader can show.

use serde::{Deserialize, Serialize};

/// A position in one of the lists of a [`History`].
pub type Index = u32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// How many events a limit has kept out.
    pub omitted: u64,
    pub processes: Vec<Process>,
    pub sites: Vec<Site>,
    pub checkpoints: Vec<Checkpoint>,
    pub messages: Vec<Message>,
    /// Causes come before their effects.
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    /// As the recording node prints it. It may also be a port, an alias or a name on another node.
    pub pid: String,
    /// Empty if it has none.
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Site {
    pub module: String,
    pub function: String,
    pub arity: u32,
    /// 0 if unknown.
    pub line: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub owner: Index,
    /// Empty if it has none.
    pub label: String,
    /// Counts from 1.
    pub attempt: u64,
    /// It is an attempt of the checkpoint that has the `record` option.
    pub recorded: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    /// A stable message does not name its sender.
    pub from: Option<Index>,
    pub to: Index,
    pub text: String,
    /// It was for an outsider.
    pub held: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub process: Index,
    pub site: Option<Index>,
    pub kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Anything that has no variant of its own. It is undone like any other step of its process.
    Other {
        name: String,
        text: String,
    },
    Check {
        checkpoint: Index,
    },
    Commit {
        checkpoint: Index,
    },
    /// The commit is final.
    Settle {
        checkpoint: Index,
    },
    Send {
        message: Index,
    },
    /// `forced` if it made a restore point. `state` is a behaviour's, before the message.
    Receive {
        message: Index,
        forced: bool,
        state: Option<String>,
    },
    /// A message that nobody had consumed has gone to the real mailbox, for good.
    Release {
        message: Index,
    },
    Spawn {
        child: Index,
    },
    /// A behaviour's state after a callback.
    State {
        text: String,
    },
    Irreversible {
        text: String,
    },
    End {
        reason: String,
    },
    /// It saw the speculative end of a process.
    Observe {
        ended: Index,
        forced: bool,
    },
    /// Its `Restore` and `Redeliver` events follow it directly, and the whole is one atomic step.
    Rollback {
        checkpoint: Index,
        cause: String,
        reason: String,
    },
    /// The rollback undoes the steps of this process from the event `since` on.
    Restore {
        since: Option<Index>,
        outcome: Outcome,
    },
    /// The rollback undoes the receipt of a message and not its sending.
    Redeliver {
        message: Index,
    },
}

/// What a process does after a rollback.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// It goes back to a restore point.
    Resumes,
    /// It is the owner, and goes on from where it is.
    CarriesOn,
    /// Its spawn is undone.
    Vanishes,
    /// It is dead.
    Lost,
}
