//! How a tape gets into a group, and hears what happens there.

use super::draft::Draft;
use super::file::Tape;
use super::follow::Recorder;
use crate::base::{Error, Host};
use crate::group::Context;
use crate::state::{Change, Checkpoint, Group, Observer};
use rewind_history::Site;
use std::sync::Arc;

impl Tape {
    /// Makes a checkpoint that has just been opened the next attempt on the tape.
    pub(crate) fn begin_attempt<T>(
        self: &Arc<Self>,
        cx: &Context<'_, T>,
        checkpoint: &Checkpoint<T>,
        site: Option<Site>,
    ) -> Result<(), Error> {
        checkpoint.owner.add_tape(self);
        checkpoint.owner.claim_path(self);
        let begin = |draft: &mut Draft| {
            draft.attempt = Some(checkpoint.id);
            draft.track(cx.host, self.owner).site = draft.site(site.clone());
        };
        let result = cx.in_group(&checkpoint.owner, |group| {
            let start = group.checks.get(&checkpoint.id).ok_or(Error::Closed)?.start;
            group.add_observer(self.clone());
            let mut recorder = Recorder { host: cx.host, group, tape: self, draft: &mut self.draft.lock() };
            begin(recorder.draft);
            if recorder.draft.has_reserve() {
                recorder.catch_up(start, false);
            }
            recorder.draft.segs.entry(start).or_default().under = true;
            Ok(())
        });
        if !matches!(result, Err(Error::Closed | Error::Stable)) {
            return result;
        }
        let mut draft = self.draft.lock();
        begin(&mut draft);
        draft.record_unfollowed(cx.host, self, checkpoint);
        Ok(())
    }
}

impl<T> Observer<T> for Tape {
    fn observe(self: Arc<Self>, host: &dyn Host<T>, group: &Group<T>, change: Change<'_, T>) -> bool {
        let mut recorder = Recorder { host, group, tape: &self, draft: &mut self.draft.lock() };
        match change {
            Change::Logged(seg) => recorder.step(seg),
            Change::Answered { from, caller, route, body } => recorder.bare_reply(from, caller, route, body),
            Change::LetThrough(pid) => recorder.let_through(pid),
            Change::Stable(segs) => recorder.stable(segs),
            Change::Undoing { start, cause, mode, dead } => recorder.undo(start, (cause, mode), dead),
        }
        !recorder.draft.segs.is_empty()
    }
}
