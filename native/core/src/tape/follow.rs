//! Which segments a tape follows, and copying their events.
//!
//! It follows what depends on the recorded checkpoint, and what that in turn depends on, since
//! the cause of a re-run lies there. What it finds late it copies from the engine's own history.

use super::reel::Reel;
use super::{Aspect, Site, Tape};
use crate::group::{Direction, Group, Origin, Post, Step, Through};
use crate::{CheckId, Checkpoint, Error, Hook, Ops, Pid, PostId, Role, Route, SegId};
use rewind_history::{Event, Index, Kind, Message};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

/// How many segments, and how many past events, one step may add to a tape.
const CATCH_UP: usize = 256;
/// A step adds its edges just before it is logged, so only the newest can be news.
const NEW_EDGES: usize = 8;

/// One tape at work in one group.
pub(super) struct Head<'a, T> {
    pub ops: Ops<'a, T>,
    pub group: &'a Group<T>,
    pub tape: &'a Arc<Tape>,
    pub reel: &'a mut Reel,
}

impl<T> Ops<'_, T> {
    /// Makes a checkpoint that has just been opened the next attempt on the tape.
    pub fn record(self, checkpoint: &Checkpoint<T>, tape: &Arc<Tape>, site: Option<Site>) -> Result<(), Error> {
        checkpoint.owner.taped.add(tape);
        checkpoint.owner.claim_path(tape);
        let begin = |reel: &mut Reel| {
            reel.attempt = Some(checkpoint.id);
            reel.track(self.host, tape.owner).site = reel.site(site.clone());
        };
        let result = self.in_group(&checkpoint.owner, |group| {
            let start = group.checks.get(&checkpoint.id).ok_or(Error::Closed)?.start;
            if !group.tapes.iter().any(|known| Arc::ptr_eq(known, tape)) {
                group.tapes.push(tape.clone());
            }
            let mut head = Head { ops: self, group, tape, reel: &mut tape.reel.lock() };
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
        let mut reel = tape.reel.lock();
        begin(&mut reel);
        reel.stillborn(self, tape, checkpoint);
        Ok(())
    }
}

impl<T> Group<T> {
    pub(super) fn on_tapes(&mut self, ops: Ops<'_, T>, mut work: impl FnMut(&mut Head<'_, T>)) {
        let mut tapes = std::mem::take(&mut self.tapes);
        tapes.retain(|tape| {
            let reel = &mut tape.reel.lock();
            work(&mut Head { ops, group: self, tape, reel });
            !reel.segs.is_empty()
        });
        self.tapes = tapes;
    }

    /// An event has just been logged in the segment.
    #[cold]
    pub(crate) fn record_step(&mut self, ops: Ops<'_, T>, id: SegId) {
        self.on_tapes(ops, |head| head.step(id));
    }

    /// The reply to a tracked call leaves bare, so the engine logs neither end of it.
    #[cold]
    pub(crate) fn record_answer(&mut self, ops: Ops<'_, T>, from: SegId, top: SegId, route: Route, body: &T) {
        self.on_tapes(ops, |head| {
            if !head.reel.segs.contains_key(&from) {
                return;
            }
            if !head.reel.has_room() {
                return head.reel.omit(2);
            }
            head.catch_up(top, true);
            let message = head.message(Some(from.pid), top.pid, Some((route, body)));
            head.emit(from, None, Kind::Send { message });
            head.emit(top, None, Kind::Receive { message, forced: false, state: None });
        });
    }

    #[cold]
    pub(crate) fn absorb_tapes(&mut self, other: &mut Group<T>) {
        other.tapes.retain(|tape| !self.tapes.iter().any(|known| Arc::ptr_eq(known, tape)));
        self.tapes.append(&mut other.tapes);
    }
}

impl<T> Head<'_, T> {
    fn is_under(&self, id: SegId) -> bool {
        self.reel.segs.get(&id).is_some_and(|followed| followed.under)
    }

    fn step(&mut self, id: SegId) {
        let Some(seg) = self.group.segs.get(&id) else { return };
        let mut newest = seg.ins.iter().rev().take(NEW_EDGES);
        let falls_under = !self.is_under(id) && newest.any(|edge| edge.causal && self.is_under(edge.seg));
        let commit = seg.events.last().and_then(|event| match event.step {
            Step::Commit(check) if self.reel.checks.contains_key(&check) => Some(check),
            _ => None,
        });
        if !(falls_under || commit.is_some() || self.reel.segs.contains_key(&id)) {
            if let Some(track) = self.reel.tracks.get_mut(&id.pid) {
                (track.current, track.receipt, track.site) = (None, None, None);
            }
        } else if self.reel.has_room() {
            self.catch_up(id, falls_under);
        } else if let Some(checkpoint) = commit.filter(|id| self.reel.attempt == Some(*id) && self.reel.has_reserve()) {
            self.emit(id, None, Kind::Commit { checkpoint: self.reel.checks[&checkpoint] });
        } else {
            self.reel.omit(1);
        }
    }

    /// Copies what is new in the segment, in what it depends on and, if it has come to depend on
    /// the recorded checkpoint, in what depends on it.
    fn catch_up(&mut self, id: SegId, falls_under: bool) {
        let (group, mut found) = (self.group, vec![id]);
        if falls_under {
            let mut budget = 0..CATCH_UP;
            let below = group.reach_within([id], Direction::Down, Through::Causal, |_, edge| {
                !self.is_under(edge.seg) && budget.next().is_some()
            });
            found = below.into_iter().collect();
            found.iter().for_each(|id| self.reel.segs.entry(*id).or_default().under = true);
        }
        let (mut news, mut budget) = (Vec::new(), 0..CATCH_UP);
        while let Some(id) = found.pop() {
            let Some(seg) = group.segs.get(&id) else { continue };
            let followed = self.reel.segs.entry(id).or_default();
            let edges = std::mem::replace(&mut followed.ins, seg.ins.len());
            let unseen = std::mem::replace(&mut followed.events, seg.events.len())..seg.events.len();
            let is_new = followed.first.is_none();
            let (before, wanted) = (news.len(), unseen.len());
            news.extend(unseen.rev().take(CATCH_UP - before).map(|at| (seg.events[at].time, id, at)));
            self.reel.omit(wanted - (news.len() - before));
            if is_new && let Some(member) = group.members.get(&id.pid) {
                self.enlist(id.pid);
                // It may have no other reason to sync before its next step.
                member.process.set_news(true);
            }
            let tails = seg.ins.iter().skip(edges).rev().take(CATCH_UP).filter(|edge| edge.causal).map(|edge| edge.seg);
            found.extend(tails.filter(|tail| !self.reel.segs.contains_key(tail) && budget.next().is_some()));
        }
        news.sort_unstable();
        for (_, id, at) in news {
            self.copy(id, at);
        }
    }

    /// Has the process make notes for this tape.
    fn enlist(&mut self, pid: Pid) -> Index {
        if let Some(member) = self.group.members.get(&pid) {
            member.process.taped.add(self.tape);
        }
        self.reel.track(self.ops.host, pid).index
    }

    pub fn checkpoint(&mut self, id: CheckId) -> Option<Index> {
        let (known, check) = (self.reel.checks.get(&id).copied(), self.group.checks.get(&id));
        known.or_else(|| {
            let label = self.ops.host.render(&check?.handle, Aspect::Label);
            Some(self.reel.introduce(self.ops, &check?.checkpoint, label))
        })
    }

    fn render(&mut self, term: &T, aspect: Aspect) -> String {
        self.reel.charge(self.ops.host.render(term, aspect))
    }

    fn post_text(&self, to: Pid, route: Route, body: &T) -> String {
        let receiver = self.group.members.get(&to).map(|member| &member.process);
        let discreet = receiver.is_some_and(|p| p.role() == Role::Server && !p.taped.candid.load(Acquire));
        self.ops.host.render(body, Aspect::Post { route, discreet })
    }

    fn message(&mut self, from: Option<Pid>, to: Pid, body: Option<(Route, &T)>) -> Index {
        let text = body.map_or_else(|| "…".into(), |(route, body)| self.post_text(to, route, body));
        let from = from.map(|from| self.reel.track(self.ops.host, from).index);
        let to = self.enlist(to);
        self.reel.message(Message { from, to, text, held: false })
    }

    fn send(&mut self, from: Pid, to: Pid, id: PostId) -> Option<Index> {
        let receiver = self.group.members.get(&to);
        let post = receiver.and_then(|member| member.inbox.get(&id));
        if post.is_some_and(|post| post.route == Route::Notice) {
            return None;
        }
        let message = self.message(Some(from), to, post.map(|post| (post.route, &post.body)));
        self.reel.history.messages[message as usize].held =
            receiver.is_some_and(|member| member.process.role() == Role::Unknown && member.segs.is_empty());
        self.reel.posts.insert((to, id), message);
        Some(message)
    }

    fn receive(&mut self, to: Pid, id: PostId, post: &Post<T>) -> Index {
        let Some(&index) = self.reel.posts.get(&(to, id)) else {
            let message = self.message(Some(post.from.pid), to, Some((post.route, &post.body)));
            self.reel.posts.insert((to, id), message);
            return message;
        };
        // A send that was copied late had no body left to show.
        if self.reel.history.messages[index as usize].text == "…" {
            self.reel.history.messages[index as usize].text =
                self.reel.charge(self.post_text(to, post.route, &post.body));
        }
        self.reel.history.messages[index as usize].held = false;
        index
    }

    /// A reply that was handed over before the tape came. Its sending is the step just before.
    fn answer(&mut self, from: Pid, to: Pid) -> Index {
        let sender = self.reel.track(self.ops.host, from).index;
        let message = match self.reel.history.events.last() {
            Some(&Event { process, kind: Kind::Send { message }, .. }) if process == sender => message,
            _ => self.message(Some(from), to, None),
        };
        self.reel.history.messages[message as usize].text = "reply …".into();
        message
    }

    fn copy(&mut self, id: SegId, at: usize) {
        let Some(seg) = self.group.segs.get(&id) else { return };
        let (step, forced) = (&seg.events[at].step, at == 0 && seg.origin == Origin::Forced);
        let other = |name: &str| Some(Kind::Other { name: name.into(), text: String::new() });
        let receive = |message| Some(Kind::Receive { message, forced, state: None });
        let kind = match step {
            Step::Check(check) => self.checkpoint(*check).map(|checkpoint| Kind::Check { checkpoint }),
            Step::Commit(check) => self.checkpoint(*check).map(|checkpoint| Kind::Commit { checkpoint }),
            Step::Send { to, id: post } => self.send(id.pid, *to, *post).map(|message| Kind::Send { message }),
            Step::Hold { message: None, .. } => other("send to another node"),
            Step::Hold { message, .. } => message.as_ref().map(|held| {
                let from = Some(self.reel.track(self.ops.host, id.pid).index);
                let to = self.reel.other(self.ops.host.render(held, Aspect::HeldDestination));
                let text = self.ops.host.render(held, Aspect::HeldMessage);
                Kind::Send { message: self.reel.message(Message { from, to, text, held: true }) }
            }),
            Step::Receive(post_id, post) => receive(self.receive(id.pid, *post_id, post)),
            Step::Answered(from) => receive(self.answer(*from, id.pid)),
            Step::ReceiveBare => receive(self.message(None, id.pid, None)),
            Step::Observe(pid) => Some(Kind::Observe { ended: self.reel.track(self.ops.host, *pid).index, forced }),
            Step::Spawn(child) => Some(Kind::Spawn { child: self.enlist(*child) }),
            Step::Hook(Hook::Commit, _) => other("on_commit"),
            Step::Hook(Hook::Rollback, _) => other("on_rollback"),
            Step::Effect => other("undoable change"),
            Step::Irreversible(action) => Some(Kind::Irreversible { text: self.render(action, Aspect::Action) }),
            Step::End => {
                let end = self.group.members.get(&id.pid).and_then(|member| member.ended.as_ref());
                Some(Kind::End {
                    reason: end.map(|(_, reason)| self.render(reason, Aspect::Reason)).unwrap_or_default(),
                })
            }
        };
        let Some(kind) = kind else { return };
        // A behaviour's reply is sent by its callback as a whole.
        let last_site = self.reel.track(self.ops.host, id.pid).last_site;
        let callback = last_site.filter(|site| self.reel.history.sites[*site as usize].line == 0);
        let track = self.reel.track(self.ops.host, id.pid);
        let site = match step {
            Step::Receive(_, post) if post.route == Route::Alias => last_site,
            Step::Send { .. } | Step::Hold { .. } => track.site.take().or(callback),
            Step::Check(_) | Step::Commit(_) | Step::Spawn(_) | Step::Irreversible(_) => track.site.take(),
            _ => None,
        };
        if let Some(followed) = self.reel.segs.get_mut(&id) {
            match kind {
                Kind::Send { message } => followed.sent.push((at, message)),
                Kind::Receive { message, .. } => followed.received.push(message),
                _ => {}
            }
        }
        self.emit(id, site, kind);
    }

    fn emit(&mut self, id: SegId, site: Option<Index>, kind: Kind) {
        let is_receipt = matches!(kind, Kind::Receive { .. } | Kind::Observe { .. });
        let process = self.reel.track(self.ops.host, id.pid).index;
        let event = self.reel.event(process, site, kind);
        let track = self.reel.track(self.ops.host, id.pid);
        track.reason.clear();
        (track.current, track.receipt, track.last_site) = (Some(id), is_receipt.then_some(event), site);
        if let Some(followed) = self.reel.segs.get_mut(&id) {
            followed.first.get_or_insert(event);
        }
    }
}
