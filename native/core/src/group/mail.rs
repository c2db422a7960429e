//! Posting a speculative message, and taking it back to let it through.

use super::context::Context;
use crate::base::{Counter, Error, Parcel, Pid, Post, PostId, Route, SegId, parcel};
use crate::state::{Change, Group, LARGE, Process, Role, Step, Waiter};
use std::sync::atomic::Ordering::Acquire;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Posted {
    Done,
    /// The receiver sees it once it is stable, or after [`crate::Ops::admit`].
    Queued(PostId),
    /// Posted, but the receiver has already ended.
    Ended,
    /// Not posted: the receiver is not known to take posts.
    Outsider,
    /// Not posted: it answers a tracked call, and is to be sent bare.
    Bare,
}

/// When the receiver of a post gets to see it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Showing {
    AtOnce,
    /// It waits its turn if the receiver is engaged.
    InTurn,
    /// The receiver has it already: it is the bare call of this time.
    Seen(u64),
}

impl<T> Context<'_, T> {
    /// See [`crate::Ops::let_through`].
    pub(crate) fn let_through(
        &self,
        process: &Process<T>,
        target: Option<Pid>,
        destination: Option<u64>,
    ) -> Result<Vec<Parcel<T>>, Error> {
        let pid = process.pid;
        self.in_group(process, |group| {
            let inbox = target.and_then(|to| group.members.get(&to)).map_or(0, |member| member.inbox.len());
            self.afford(|| inbox > LARGE || destination.is_some() && group.is_large())?;
            let mut parcels = Vec::new();
            if let Some((to, receiver)) = target.and_then(|to| Some((to, group.members.get(&to)?)))
                && receiver.process.role() == Role::Unknown
            {
                let mut ids: Vec<_> =
                    receiver.inbox.iter().filter(|(_, post)| post.from.pid == pid).map(|(id, _)| *id).collect();
                ids.sort_unstable();
                let posts = ids.into_iter().filter_map(|id| group.withdraw(self, to, id));
                parcels.extend(posts.filter_map(|post| parcel(to, post.route, post.body)));
            }
            if let (Some(wanted), Some(member)) = (destination, group.members.get(&pid)) {
                for id in &member.segs {
                    for event in group.segs.get_mut(id).into_iter().flat_map(|seg| &mut seg.events) {
                        if let Step::Hold { destination, message } = &mut event.step
                            && let Some(message) = message.take_if(|_| *destination == wanted)
                        {
                            self.count(Counter::Held, -1);
                            parcels.push(Parcel::Addressed(message));
                        }
                    }
                }
            }
            if !parcels.is_empty() {
                group.report(self.host, || Change::LetThrough(pid));
            }
            Ok(parcels)
        })
    }
}

impl<T> Group<T> {
    pub fn post(
        &mut self,
        cx: &Context<'_, T>,
        from: SegId,
        to: Pid,
        route: Route,
        may_queue: bool,
        body: T,
    ) -> Posted {
        let showing = if may_queue { Showing::InTurn } else { Showing::AtOnce };
        let id = self.put_post(cx, from, to, route, showing, body);
        match (id, self.members.get(&to)) {
            (Some(id), Some(receiver)) if receiver.queued.back().is_some_and(|last| last.id == id) => {
                Posted::Queued(id)
            }
            (_, Some(receiver)) if receiver.ended.is_some() => Posted::Ended,
            _ => Posted::Done,
        }
    }

    pub fn put_post(
        &mut self,
        cx: &Context<'_, T>,
        from: SegId,
        to: Pid,
        route: Route,
        showing: Showing,
        body: T,
    ) -> Option<PostId> {
        let sender = self.members.get_mut(&from.pid);
        let (releases, earlier) =
            sender.map_or((0, None), |sender| (sender.process.releases.load(Acquire), sender.queues_at.take()));
        if let Some(earlier) = earlier {
            self.dequeue(cx, earlier);
        }
        let receiver = self.members.get_mut(&to)?;
        let id = PostId(receiver.process.next_serial());
        let queues = showing == Showing::InTurn && (receiver.is_engaged() || !receiver.queued.is_empty());
        let (seen, time) =
            if let Showing::Seen(time) = showing { (true, time) } else { (false, cx.registry.calls.now()) };
        receiver.put(&cx.registry.counters, id, Post { from, route, seen, releases, time, body });
        receiver.asked.retain(|asked| *asked != from.pid);
        if !queues && !seen {
            receiver.reveal(cx.host, id);
        }
        if receiver.awaits.contains(&from.pid) {
            self.unblock(to);
        }
        if queues {
            self.enqueue(from, to, id);
        }
        self.touch(to);
        self.log(cx, from, Step::Send { to, id });
        Some(id)
    }

    /// Whether all the history of the process is transactions that have done nothing yet. What a
    /// failed one has read for them counts as done.
    pub fn has_only_begun(&self, pid: Pid) -> bool {
        let is_untouched = |id: &SegId| {
            self.segs.get(id).is_some_and(|seg| seg.events.len() == 1 && seg.marks.is_none())
                && self.check_at(*id).is_some_and(|check| check.checkpoint.options.transaction)
        };
        self.members.get(&pid).is_some_and(|member| member.segs.iter().rev().all(is_untouched))
    }

    fn enqueue(&mut self, from: SegId, to: Pid, id: PostId) {
        let outermost = self.members.get(&from.pid).and_then(|sender| self.check_at(*sender.segs.front()?));
        let reruns = outermost.map_or(0, |check| check.checkpoint.options.attempt.saturating_sub(1));
        if let Some(receiver) = self.members.get_mut(&to) {
            receiver.queued.push_back(Waiter { id, turns: receiver.turns, stalls: 0, reruns });
        }
        if let Some(sender) = self.members.get_mut(&from.pid) {
            sender.queues_at = Some((to, id));
        }
    }

    /// The caller has given up waiting and sends again, which must not overtake its call.
    pub fn dequeue(&mut self, cx: &Context<'_, T>, (to, id): (Pid, PostId)) {
        if let Some(receiver) = self.members.get_mut(&to)
            && let Some(index) = receiver.place_in_queue(id)
        {
            receiver.queued.remove(index);
            receiver.reveal(cx.host, id);
        }
    }
}
