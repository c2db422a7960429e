//! Rewind cannot break a cycle through an outsider or an uninstrumented receive, only name it.

use crate::base::{Aspect, Pid, SegId};
use crate::group::Context;
use crate::state::{Group, Holdup, Member, Standstill, Step};
use std::time::{Duration, Instant};

impl<T> Group<T> {
    pub(super) fn warn_of_standstills(&mut self, cx: &Context<'_, T>, patience: Duration) {
        let now = Instant::now();
        let mut suspects = Vec::new();
        for (pid, member) in &mut self.members {
            let last_step = member.top().and_then(|top| self.segs.get(&top)?.events.last()).map(|event| event.time);
            let unread = member.unseen.iter().find(|id| member.inbox.contains_key(id)).map(|id| Holdup::Unread(*id));
            match (unread.or(member.waits_for.map(Holdup::Stability)), &member.standstill) {
                (Some(holdup), Some(known)) if (holdup, last_step) == (known.holdup, known.last_step) => {
                    if !known.is_logged && now - known.since >= patience {
                        suspects.push((*pid, holdup));
                    }
                }
                (holdup, _) => {
                    let begin = |holdup| Box::new(Standstill { holdup, last_step, since: now, is_logged: false });
                    member.standstill = holdup.map(begin);
                }
            }
        }
        // A checkpoint may hold up a crowd, of which one is enough to name.
        let mut blamed = Vec::new();
        for (pid, holdup) in suspects {
            let Some(member) = self.members.get(&pid) else { continue };
            if self.warn(cx, member, holdup, &mut blamed).is_some()
                && let Some(standstill) = self.members.get_mut(&pid).and_then(|member| member.standstill.as_mut())
            {
                standstill.is_logged = true;
            }
        }
    }

    /// `None` if nobody is known to wait.
    fn warn(&self, cx: &Context<'_, T>, member: &Member<T>, holdup: Holdup, blamed: &mut Vec<Pid>) -> Option<()> {
        let (pid, name) = (member.process.pid, cx.host.describe(member.process.pid));
        let unread = match holdup {
            Holdup::Stability(seg) => return self.warn_of_owner(cx, format!("{name} waits"), seg, blamed),
            Holdup::Unread(id) => member.inbox.get(&id)?,
        };
        let mut senders = member.inbox.values().filter_map(|post| self.members.get(&post.from.pid));
        if let Some(asker) = senders.find(|sender| sender.asked.contains(&pid)) {
            log::warn!(
                "a checkpoint looks stuck: {} waits for an answer from {name}, but the request is held until \
                 the checkpoint settles, because {name} is an outsider or in an uninstrumented receive. \
                 Instrument it, or wrap the request and its receive in rewind:irreversible/1",
                cx.host.describe(asker.process.pid)
            );
        } else if member.open > 0 {
            log::warn!(
                "a checkpoint looks stuck: its owner {name} is not in an instrumented receive, so a message \
                 from {} is held until the checkpoint settles. Instrument the code that receives it, \
                 or use rewind:recv/1",
                cx.host.describe(unread.from.pid)
            );
        } else {
            let reply = member.inbox.get(&member.last_reply?)?;
            let waiting = format!("{name} has called {}, whose reply is held", cx.host.describe(reply.from.pid));
            self.warn_of_owner(cx, waiting, reply.from, blamed)?;
        }
        Some(())
    }

    /// Somebody is `waiting` until `seg` is stable, and its owner may be waiting for them.
    fn warn_of_owner(&self, cx: &Context<'_, T>, waiting: String, seg: SegId, blamed: &mut Vec<Pid>) -> Option<()> {
        let owner = self.checks.get(&self.segs.get(&seg)?.witness)?.start.pid;
        if blamed.contains(&owner) {
            return Some(());
        }
        blamed.push(owner);
        let member = self.members.get(&owner)?;
        let last = member.top().and_then(|top| self.segs.get(&top)?.events.last());
        let doing = match (member.awaits.first(), last.map(|event| &event.step)) {
            (Some(other), _) => format!(", which waits for {}", cx.host.describe(*other)),
            (_, Some(Step::Irreversible(action))) => {
                format!(", whose last step was {}", cx.host.render(action, Aspect::Action))
            }
            _ => String::new(),
        };
        log::warn!(
            "a checkpoint looks stuck: {waiting} until the checkpoint of {}{doing}, has settled. If its owner needs \
             the one who waits, neither can go on. Instrument the process in between, or make that request before \
             or after the checkpoint",
            cx.host.describe(owner)
        );
        Some(())
    }
}
