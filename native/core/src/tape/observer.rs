//! How a tape gets into a group, and hears what happens there.

use super::draft::Reel;
use super::file::Tape;
use super::follow::Head;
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
        let begin = |reel: &mut Reel| {
            reel.attempt = Some(checkpoint.id);
            reel.track(cx.host, self.owner).site = reel.site(site.clone());
        };
        let result = cx.in_group(&checkpoint.owner, |group| {
            let start = group.checks.get(&checkpoint.id).ok_or(Error::Closed)?.start;
            group.add_observer(self.clone());
            let mut head = Head { host: cx.host, group, tape: self, reel: &mut self.reel.lock() };
            begin(head.reel);
            if head.reel.has_reserve() {
                head.catch_up(start, false);
            }
            head.reel.segs.entry(start).or_default().under = true;
            Ok(())
        });
        if !matches!(result, Err(Error::Closed | Error::Stable)) {
            return result;
        }
        let mut reel = self.reel.lock();
        begin(&mut reel);
        reel.stillborn(cx.host, self, checkpoint);
        Ok(())
    }
}

impl<T> Observer<T> for Tape {
    fn observe(self: Arc<Self>, host: &dyn Host<T>, group: &Group<T>, change: Change<'_, T>) -> bool {
        let mut head = Head { host, group, tape: &self, reel: &mut self.reel.lock() };
        match change {
            Change::Logged(seg) => head.step(seg),
            Change::Answered { from, caller, route, body } => head.bare_reply(from, caller, route, body),
            Change::LetThrough(pid) => head.let_through(pid),
            Change::Stable(segs) => head.stable(segs),
            Change::Undoing { start, cause, mode, dead } => head.undo(start, (cause, mode), dead),
        }
        !head.reel.segs.is_empty()
    }
}
