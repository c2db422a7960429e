//! A tape, and the writing of its file.

use super::draft::Draft;
use crate::base::{Mutex, Pid, TapeId};
use std::io;
use std::path::{Path, PathBuf};

pub struct Tape {
    pub(super) id: TapeId,
    pub(super) path: PathBuf,
    pub(super) owner: Pid,
    pub(super) draft: Mutex<Draft>,
    /// Whether the last write failed.
    writer: Mutex<bool>,
}

impl Tape {
    pub fn new(id: TapeId, path: PathBuf, owner: Pid) -> Self {
        Tape { id, path, owner, draft: Mutex::default(), writer: Mutex::default() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The local processes that have not given their names.
    pub fn unnamed(&self) -> Vec<Pid> {
        let draft = self.draft.lock();
        let is_unnamed = |index| draft.history.processes[index as usize].name.is_empty();
        draft
            .tracks
            .iter()
            .filter(|(pid, track)| !pid.is_proxy() && is_unnamed(track.index))
            .map(|(pid, _)| *pid)
            .collect()
    }

    pub(super) fn is_unwritten(&self) -> bool {
        let is_pending = |draft: &Draft| draft.attempt.is_none() && (draft.due || draft.changed);
        let pending = is_pending(&self.draft.lock());
        pending || self.writer.try_lock().is_none()
    }

    /// Writes the file, if an attempt has ended since it was last written or, for the owner, if
    /// anything has happened. It blocks, and has waited for any other writer when it returns. Only
    /// the first of several failures in a row is an error.
    pub fn save(&self, caller: Pid, names: Vec<(Pid, String)>) -> io::Result<()> {
        let mut failed = self.writer.lock();
        let history = {
            let mut draft = self.draft.lock();
            let due = std::mem::take(&mut draft.due);
            if draft.attempt.is_some() || !(due || draft.changed && caller == self.owner) {
                return Ok(());
            }
            draft.changed = false;
            if draft.superseded {
                return Ok(());
            }
            for (pid, name) in names {
                draft.name(pid, name);
            }
            if draft.settled { std::mem::take(&mut *draft).history } else { draft.history.clone() }
        };
        let result = rewind_history::write(&self.path, &history);
        if std::mem::replace(&mut *failed, result.is_err()) { Ok(()) } else { result }
    }
}
