//! Beginning a step of a process, and logging it.

use super::context::Context;
use crate::base::{CheckId, Counter, Error, Pid, SegId};
use crate::state::{Change, Event, Group, Member, Step};

impl<T> Group<T> {
    /// Begins a step of `pid`, which must not be based on undone state.
    pub fn enter(&mut self, cx: &Context<'_, T>, pid: Pid) -> Result<&mut Member<T>, Error> {
        cx.afford(|| self.clock > self.next_audit)?;
        self.unblock(pid);
        let member = self.members.get_mut(&pid).ok_or(Error::Stable)?;
        if member.rewind.is_some() { Err(Error::Rewound) } else { Ok(member) }
    }

    /// Begins a step that only a speculative process takes, and gives its current segment.
    pub fn enter_speculative(&mut self, cx: &Context<'_, T>, pid: Pid) -> Result<SegId, Error> {
        let member = self.enter(cx, pid)?;
        let top = member.top().ok_or(Error::Stable)?;
        // A timer or a stable message can make it act on a request that it took before it was read.
        if !member.readers.is_empty() {
            self.follow_readers(top);
        }
        Ok(top)
    }

    pub fn log(&mut self, cx: &Context<'_, T>, id: SegId, step: Step<T>) {
        if let Some(seg) = self.segs.get_mut(&id) {
            self.clock += 1;
            self.events += 1;
            seg.events.push(Event { time: self.clock, step });
            cx.count(Counter::Events, 1);
            self.report(cx.host, || Change::Logged(id));
        }
    }

    /// The commit keeps the checkpoint's history speculative, since undoing it reopens the checkpoint.
    pub fn log_commit(&mut self, cx: &Context<'_, T>, seg: SegId, check: CheckId) {
        self.log(cx, seg, Step::Commit(check));
        if let Some(start) = self.checks.get(&check).map(|check| check.start) {
            self.link(seg, start, false);
        }
    }
}
