//! Sending and consuming speculative messages.

use super::engine::Ops;
use crate::base::{CallId, Counter, Error, Pid, Point, PostId, Route, SegId};
use crate::group::{Context, Posted};
use crate::state::{Change, Group, Origin, Process, Role, Step};
use std::sync::atomic::Ordering::Acquire;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Tell,
    /// The message has a return address, so the sender may block on the receiver.
    Ask,
    /// The sender does block on the receiver, which therefore has to be managed.
    Call,
    /// It answers the call with this token.
    Reply(u64),
    /// It has the shape of an answer to this token. Unless that call is tracked, it may well be an `Ask` or a `Tell`.
    MaybeReply {
        token: u64,
        asks: bool,
    },
}

/// What a process can offer when it is about to consume a speculative message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// It has not looked yet.
    Unknown,
    Resumable,
    NotResumable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    /// Consumed, at a new restore point if there is one.
    Done(Option<Point>),
    /// It would need a restore point: say what the place is.
    NeedsPlace,
    /// It may not be consumed here until this segment is stable.
    Wait(SegId),
    /// Delivered bare or withdrawn since.
    Gone,
    /// An earlier message of its sender may be in the real mailbox, or on its way: look there first.
    Retry,
}

impl<T> Ops<'_, T> {
    pub fn post(&self, process: &Process<T>, to: Pid, route: Route, intent: Intent, body: T) -> Result<Posted, Error> {
        let pid = process.pid;
        let receiver = match intent {
            Intent::Call => self.registry.find(to).filter(|receiver| receiver.role() != Role::Unknown),
            _ => Some(self.registry.process(to)),
        };
        let Some(receiver) = receiver else { return Ok(Posted::Outsider) };
        let result = self.in_joint_group(process, &receiver, |group| group.send(self, pid, to, route, intent, body));
        if result.is_err() {
            self.registry.forget_stranger(&receiver);
        }
        result
    }

    /// Holds a message for something that is not a local process. Messages with the same
    /// `destination` are let through together.
    pub fn hold(&self, process: &Process<T>, destination: u64, message: T) -> Result<(), Error> {
        self.step(process, Step::Hold { destination, message: Some(message) })?;
        self.count(Counter::Held, 1);
        Ok(())
    }

    /// Consumes a post that [`Ops::sync`] has revealed.
    pub fn take(&self, process: &Process<T>, id: PostId, place: Place) -> Result<Taken, Error> {
        let result = self.in_group(process, |group| group.take(self, process.pid, id, place));
        result.or_else(|error| if error == Error::Stable { Ok(Taken::Gone) } else { Err(error) })
    }

    /// The process has consumed a stable message. Whatever the result, it keeps the message
    /// until it knows that the receipt is final.
    pub fn receive_bare(&self, process: &Process<T>) -> Result<(), Error> {
        self.in_group(process, |group| {
            let member = group.enter(self, process.pid)?;
            member.asked.clear();
            let top = member.top().ok_or(Error::Stable)?;
            group.log(self, top, Step::ReceiveBare);
            Ok(())
        })
    }

    /// Logs a step that concerns no other process.
    pub(super) fn step(&self, process: &Process<T>, step: Step<T>) -> Result<SegId, Error> {
        self.in_group(process, |group| {
            let top = group.enter_speculative(self, process.pid)?;
            group.log(self, top, step);
            Ok(top)
        })
    }
}

impl<T> Group<T> {
    pub(super) fn send(
        &mut self,
        cx: &Context<'_, T>,
        pid: Pid,
        to: Pid,
        route: Route,
        intent: Intent,
        body: T,
    ) -> Result<Posted, Error> {
        let from = self.enter_speculative(cx, pid)?;
        if let Intent::Reply(token) | Intent::MaybeReply { token, .. } = intent
            && let Some(caller) = self.answer_tracked(from, CallId { caller: to, token })
        {
            self.report(cx.host, || Change::Answered { from, caller, route, body: &body });
            return Ok(Posted::Bare);
        }
        let opens_transaction = intent == Intent::Call && self.has_only_begun(pid);
        if matches!(intent, Intent::Ask | Intent::Call | Intent::MaybeReply { asks: true, .. })
            && let Some(sender) = self.members.get_mut(&pid)
        {
            sender.ask(to);
        }
        let posted = self.post(cx, from, to, route, opens_transaction, body);
        if matches!(intent, Intent::Reply(_) | Intent::MaybeReply { .. })
            && let Some(receiver) = self.members.get_mut(&to)
        {
            receiver.last_reply = Some(PostId(receiver.process.last_serial()));
        }
        Ok(posted)
    }

    pub(super) fn take(&mut self, cx: &Context<'_, T>, pid: Pid, id: PostId, place: Place) -> Result<Taken, Error> {
        let Some(from) = self.enter(cx, pid)?.inbox.get(&id).map(|post| post.from) else { return Ok(Taken::Gone) };
        if self.may_overtake(pid, id, from.pid) {
            return Ok(Taken::Retry);
        }
        let taken = self.depend(pid, from, place);
        if let (Taken::Done(_), Some(member)) = (taken, self.members.get_mut(&pid))
            && let (Some(top), Some(mut post)) = (member.top(), member.inbox.remove(&id))
        {
            cx.count(Counter::Held, -1);
            post.seen = true;
            if !member.readers.is_empty() {
                self.follow_readers(top);
            }
            self.log(cx, top, Step::Receive(id, post));
        }
        Ok(taken)
    }

    /// Whether the sender has released a message since the receiver last had to look for one.
    pub(super) fn may_overtake(&mut self, pid: Pid, id: PostId, from: Pid) -> bool {
        let Some(sender) = self.members.get(&from).map(|sender| &sender.process) else { return false };
        if sender.is_relaying() {
            return true;
        }
        let releases = sender.releases.load(Acquire);
        let post = self.members.get_mut(&pid).and_then(|receiver| receiver.inbox.get_mut(&id));
        post.is_some_and(|post| std::mem::replace(&mut post.releases, releases) != releases)
    }

    /// The three rules for taking a process back: restore point, join, wait.
    pub(super) fn depend(&mut self, pid: Pid, source: SegId, place: Place) -> Taken {
        match (self.top(pid), place) {
            (Some(top), Place::NotResumable) if self.is_sealed(top) => Taken::Wait(top),
            (Some(top), _) if place == Place::NotResumable || self.is_covered(source, top) => {
                self.join(source, top);
                Taken::Done(None)
            }
            (_, Place::Unknown) => Taken::NeedsPlace,
            (_, Place::NotResumable) => Taken::Wait(source),
            (_, Place::Resumable) => match self.start_segment(pid, Origin::Forced, Some(source)) {
                Some(id) => Taken::Done(Some(Point(id.serial))),
                None => Taken::Gone,
            },
        }
    }
}
