//! Which segments a tape follows, and copying their events.
//!
//! It follows what depends on the recorded checkpoint, and what that in turn depends on, since
//! the cause of a re-run lies there. What it finds late it copies from the engine's own history.

use super::draft::Draft;
use super::file::Tape;
use crate::base::{Aspect, CheckId, Host, Pid, Post, PostId, Route, SegId};
use crate::state::{Direction, Group, Hook, Origin, Role, Step, Through};
use rewind_history::{Event, Index, Kind, Message};
use std::sync::Arc;

/// How many segments, and how many past events, one step may add to a tape.
const CATCH_UP: usize = 256;
/// A step adds its edges just before it is logged, so only the newest can be news.
const NEW_EDGES: usize = 8;

/// One tape at work in one group.
pub(super) struct Recorder<'a, T> {
    pub host: &'a dyn Host<T>,
    pub group: &'a Group<T>,
    pub tape: &'a Arc<Tape>,
    pub draft: &'a mut Draft,
}

impl<T> Recorder<'_, T> {
    fn is_under(&self, id: SegId) -> bool {
        self.draft.segs.get(&id).is_some_and(|followed| followed.under)
    }

    pub fn step(&mut self, id: SegId) {
        let Some(seg) = self.group.segs.get(&id) else { return };
        let mut newest = seg.ins.iter().rev().take(NEW_EDGES);
        let falls_under = !self.is_under(id) && newest.any(|edge| edge.causal && self.is_under(edge.seg));
        let commit = seg.events.last().and_then(|event| match event.step {
            Step::Commit(check) if self.draft.checks.contains_key(&check) => Some(check),
            _ => None,
        });
        if !(falls_under || commit.is_some() || self.draft.segs.contains_key(&id)) {
            if let Some(track) = self.draft.tracks.get_mut(&id.pid) {
                (track.current, track.receipt, track.site) = (None, None, None);
            }
        } else if self.draft.has_room() {
            self.catch_up(id, falls_under);
        } else if let Some(checkpoint) = commit.filter(|id| self.draft.attempt == Some(*id) && self.draft.has_reserve())
        {
            self.emit(id, None, Kind::Commit { checkpoint: self.draft.checks[&checkpoint] });
        } else {
            self.draft.omit(1);
        }
    }

    /// The reply to a tracked call has gone from one segment to the other.
    pub fn bare_reply(&mut self, from: SegId, caller: SegId, route: Route, body: &T) {
        if !self.draft.segs.contains_key(&from) {
            return;
        }
        if !self.draft.has_room() {
            return self.draft.omit(2);
        }
        self.catch_up(caller, true);
        let message = self.message(Some(from.pid), caller.pid, Some((route, body)));
        self.emit(from, None, Kind::Send { message });
        self.emit(caller, None, Kind::Receive { message, forced: false, state: None });
    }

    /// Copies what is new in the segment, in what it depends on and, if it has come to depend on
    /// the recorded checkpoint, in what depends on it.
    pub fn catch_up(&mut self, id: SegId, falls_under: bool) {
        let (group, mut found) = (self.group, vec![id]);
        if falls_under {
            let mut budget = 0..CATCH_UP;
            let below = group.reach_within([id], Direction::Down, Through::Causal, |_, edge| {
                !self.is_under(edge.seg) && budget.next().is_some()
            });
            found = below.into_iter().collect();
            found.iter().for_each(|id| self.draft.segs.entry(*id).or_default().under = true);
        }
        let (mut news, mut budget) = (Vec::new(), 0..CATCH_UP);
        while let Some(id) = found.pop() {
            let Some(seg) = group.segs.get(&id) else { continue };
            let followed = self.draft.segs.entry(id).or_default();
            let edges = std::mem::replace(&mut followed.ins, seg.ins.len());
            let unseen = std::mem::replace(&mut followed.events, seg.events.len())..seg.events.len();
            let is_new = followed.first.is_none();
            let (before, wanted) = (news.len(), unseen.len());
            news.extend(unseen.rev().take(CATCH_UP - before).map(|at| (seg.events[at].time, id, at)));
            self.draft.omit(wanted - (news.len() - before));
            if is_new && let Some(member) = group.members.get(&id.pid) {
                self.enlist(id.pid);
                // It may have no other reason to sync before its next step.
                member.process.set_news(true);
            }
            let tails = seg.ins.iter().skip(edges).rev().take(CATCH_UP).filter(|edge| edge.causal).map(|edge| edge.seg);
            found.extend(tails.filter(|tail| !self.draft.segs.contains_key(tail) && budget.next().is_some()));
        }
        news.sort_unstable();
        for (_, id, at) in news {
            self.copy(id, at);
        }
    }

    /// Has the process make notes for this tape.
    fn enlist(&mut self, pid: Pid) -> Index {
        if let Some(member) = self.group.members.get(&pid) {
            member.process.add_tape(self.tape);
        }
        self.draft.track(self.host, pid).index
    }

    pub fn checkpoint(&mut self, id: CheckId) -> Option<Index> {
        let (known, check) = (self.draft.checks.get(&id).copied(), self.group.checks.get(&id));
        known.or_else(|| {
            let label = self.host.render(&check?.handle, Aspect::Label);
            Some(self.draft.introduce(self.host, &check?.checkpoint, label))
        })
    }

    fn render(&mut self, term: &T, aspect: Aspect) -> String {
        self.draft.charge(self.host.render(term, aspect))
    }

    fn post_text(&self, to: Pid, route: Route, body: &T) -> String {
        let receiver = self.group.members.get(&to).map(|member| &member.process);
        let discreet = receiver.is_some_and(|p| p.role() == Role::Server && !p.shows_messages());
        self.host.render(body, Aspect::Post { route, discreet })
    }

    fn message(&mut self, from: Option<Pid>, to: Pid, body: Option<(Route, &T)>) -> Index {
        let text = body.map_or_else(|| "…".into(), |(route, body)| self.post_text(to, route, body));
        let from = from.map(|from| self.draft.track(self.host, from).index);
        let to = self.enlist(to);
        self.draft.message(Message { from, to, text, held: false })
    }

    fn send(&mut self, from: Pid, to: Pid, id: PostId) -> Option<Index> {
        let receiver = self.group.members.get(&to);
        let post = receiver.and_then(|member| member.inbox.get(&id));
        if post.is_some_and(|post| post.route == Route::Notice) {
            return None;
        }
        let message = self.message(Some(from), to, post.map(|post| (post.route, &post.body)));
        self.draft.history.messages[message as usize].held =
            receiver.is_some_and(|member| member.process.role() == Role::Unknown && member.segs.is_empty());
        self.draft.posts.insert((to, id), message);
        Some(message)
    }

    fn receive(&mut self, to: Pid, id: PostId, post: &Post<T>) -> Index {
        let Some(&index) = self.draft.posts.get(&(to, id)) else {
            let message = self.message(Some(post.from.pid), to, Some((post.route, &post.body)));
            self.draft.posts.insert((to, id), message);
            return message;
        };
        // A send that was copied late had no body left to show.
        if self.draft.history.messages[index as usize].text == "…" {
            self.draft.history.messages[index as usize].text =
                self.draft.charge(self.post_text(to, post.route, &post.body));
        }
        self.draft.history.messages[index as usize].held = false;
        index
    }

    /// A reply that was handed over before the tape came. Its sending is the step just before.
    fn answer(&mut self, from: Pid, to: Pid) -> Index {
        let sender = self.draft.track(self.host, from).index;
        let message = match self.draft.history.events.last() {
            Some(&Event { process, kind: Kind::Send { message }, .. }) if process == sender => message,
            _ => self.message(Some(from), to, None),
        };
        self.draft.history.messages[message as usize].text = "reply …".into();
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
                let from = Some(self.draft.track(self.host, id.pid).index);
                let to = self.draft.other(self.host.render(held, Aspect::HeldDestination));
                let text = self.host.render(held, Aspect::HeldMessage);
                Kind::Send { message: self.draft.message(Message { from, to, text, held: true }) }
            }),
            Step::Receive(post_id, post) => receive(self.receive(id.pid, *post_id, post)),
            Step::Answered(from) => receive(self.answer(*from, id.pid)),
            Step::ReceiveBare => receive(self.message(None, id.pid, None)),
            Step::Observe(pid) => Some(Kind::Observe { ended: self.draft.track(self.host, *pid).index, forced }),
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
        let last_site = self.draft.track(self.host, id.pid).last_site;
        let callback = last_site.filter(|site| self.draft.history.sites[*site as usize].line == 0);
        let track = self.draft.track(self.host, id.pid);
        let site = match step {
            Step::Receive(_, post) if post.route == Route::Alias => last_site,
            Step::Send { .. } | Step::Hold { .. } => track.site.take().or(callback),
            Step::Check(_) | Step::Commit(_) | Step::Spawn(_) | Step::Irreversible(_) => track.site.take(),
            _ => None,
        };
        if let Some(followed) = self.draft.segs.get_mut(&id) {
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
        let process = self.draft.track(self.host, id.pid).index;
        let event = self.draft.event(process, site, kind);
        let track = self.draft.track(self.host, id.pid);
        track.reason.clear();
        (track.current, track.receipt, track.last_site) = (Some(id), is_receipt.then_some(event), site);
        if let Some(followed) = self.draft.segs.get_mut(&id) {
            followed.first.get_or_insert(event);
        }
    }
}
