//! The VM tells of a kill at once, while what the victim has sent may still be in the engine or with
//! a worker. A receiver that takes part has to put the signal behind those messages.

use super::engine::Ops;
use crate::base::{Error, Pid, Route};
use crate::state::{LARGE, Process};

impl<T> Ops<'_, T> {
    /// For a process that is about to consume the signal of another's death: whether a message of
    /// that one is still to come, or may have come behind the signal.
    pub fn has_last_words(&self, process: &Process<T>, dead: Pid) -> Result<bool, Error> {
        if self.host.alive(dead) {
            return Ok(false);
        }
        let posted = self.in_group(process, |group| {
            let inbox = &group.members.get(&process.pid).ok_or(Error::Stable)?.inbox;
            self.afford(|| inbox.len() > 8 * LARGE)?;
            Ok(inbox.values().any(|post| post.from.pid == dead && post.route != Route::Notice))
        });
        match posted {
            Ok(false) | Err(Error::Stable) => Ok(process.expects_mail()),
            other => other,
        }
    }
}
