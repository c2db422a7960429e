//! Recording: a *tape* collects what happens under every attempt of one checkpoint.
//!
//! The engine frees a segment as soon as its fate is known, so a tape copies events as they are
//! logged, with their terms turned into bounded text. Lock order: a group, a tape's reel, a
//! process's list of tapes. The file is written under no lock but the tape's `writer`.

#[path = "outcomes.rs"]
mod fate;
mod follow;
mod notes;
#[path = "draft.rs"]
mod reel;

pub use notes::Note;
pub(crate) use notes::Taped;
pub use rewind_history::Site;

use crate::sync::Mutex;
use crate::{Pid, Route};
use reel::Reel;
use std::io;
use std::path::{Path, PathBuf};

/// What [`crate::Host::render`] is to show of a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aspect {
    /// Of a checkpoint's handle.
    Label,
    /// Of a post's body. With `discreet`, the receiver may have secrets in it that only it can hide.
    Post {
        route: Route,
        discreet: bool,
    },
    /// Of a message from [`crate::Ops::hold`].
    HeldDestination,
    HeldMessage,
    Reason,
    Action,
}

pub struct Tape {
    path: PathBuf,
    owner: Pid,
    reel: Mutex<Reel>,
    /// Whether the last write failed.
    writer: Mutex<bool>,
}

impl Tape {
    pub fn new(path: PathBuf, owner: Pid) -> Self {
        Tape { path, owner, reel: Mutex::default(), writer: Mutex::default() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The local processes that have not given their names.
    pub fn unnamed(&self) -> Vec<Pid> {
        let reel = self.reel.lock();
        let is_unnamed = |index| reel.history.processes[index as usize].name.is_empty();
        reel.tracks
            .iter()
            .filter(|(pid, track)| !pid.is_proxy() && is_unnamed(track.index))
            .map(|(pid, _)| *pid)
            .collect()
    }

    fn is_unwritten(&self) -> bool {
        let is_pending = |reel: &Reel| reel.attempt.is_none() && (reel.due || reel.changed);
        let pending = is_pending(&self.reel.lock());
        pending || self.writer.try_lock().is_none()
    }

    /// Writes the file, if an attempt has ended since it was last written or, for the owner, if
    /// anything has happened. It blocks, and has waited for any other writer when it returns. Only
    /// the first of several failures in a row is an error.
    pub fn save(&self, caller: Pid, names: Vec<(Pid, String)>) -> io::Result<()> {
        let mut failed = self.writer.lock();
        let history = {
            let mut reel = self.reel.lock();
            let due = std::mem::take(&mut reel.due);
            if reel.attempt.is_some() || !(due || reel.changed && caller == self.owner) {
                return Ok(());
            }
            reel.changed = false;
            if reel.superseded {
                return Ok(());
            }
            for (pid, name) in names {
                reel.name(pid, name);
            }
            if reel.settled { std::mem::take(&mut *reel).history } else { reel.history.clone() }
        };
        let result = rewind_history::write(&self.path, &history);
        if std::mem::replace(&mut *failed, result.is_err()) { Ok(()) } else { result }
    }
}
