//! Speculative messages and spawns that cross to another node.

use super::border::{End, Export, Import, Tie};
use super::frame::{Address, Frame, Id, Kind, Terms};
use super::node::{ClusterOps, Stall, if_there};
use super::peer::{Inbound, Link};
use super::tables::Tables;
use crate::base::{Error, Parcel, Pid, Point, PostId, Route, SegId, parcel};
use crate::group::Posted;
use crate::state::{Direction, Group, Origin, Process, Step, Through};
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exported {
    Done,
    /// Not sent: the peer has to be dialled first.
    NoSession,
    /// Not sent: a notice of a process that has not ended, or a let-through with nothing before it.
    Needless,
}

/// What a carrier has to do for the frames that it has had handled.
pub enum CarrierTask<T> {
    Relay(Parcel<T>),
    /// Call [`crate::Ops::admit`] after a moment, and again until it is true.
    Admit(Pid, PostId),
    /// Let the child start, at this restore point if it is speculative. The term is its post's body.
    Start(Pid, T, Option<Point>),
    /// This process has been called, but has ended: export a notice to its callers.
    Ended(Pid),
}

impl<T> ClusterOps<'_, T> {
    /// Sends a post to the node called `peer`. The body names its own destination. Only a call
    /// `may_queue`, and does so if it is the first step of a transaction.
    pub fn export(
        &self,
        process: &Process<T>,
        peer: &str,
        kind: Kind,
        may_queue: bool,
        body: T,
    ) -> Result<Exported, Error> {
        let pid = process.pid;
        self.in_group(process, |group| {
            let from = match kind {
                Kind::Notice => group.members.get(&pid).and_then(|member| Some(member.ended.as_ref()?.0)),
                _ => Some(group.enter_speculative(self, pid)?),
            };
            let Some(from) = from else { return Ok(Exported::Needless) };
            self.afford(|| group.is_large() && group.has_rules())?;
            let may_queue = may_queue && group.has_only_begun(pid);
            let mut tables = self.tables();
            let link = tables.link(peer).cloned();
            let last = link.as_ref().and_then(|link| group.last_export(pid, link));
            let (id, link) = match (link, last) {
                (_, None) if kind == Kind::LetThrough => return Ok(Exported::Needless),
                (None, _) => return Ok(Exported::NoSession),
                (Some(link), Some((id, seg))) if seg == from => (id, link),
                (Some(link), _) => (group.tie_to(self, &mut tables, from, &link, last.map(|(id, _)| id), false), link),
            };
            tables.push(self, peer, Frame::Post { tie: id, kind, may_queue }, Some(body));
            drop(tables);
            if let Some(Tie { posts, end: End::Export(export), .. }) = group.tie_mut(id) {
                *posts += 1;
                export.asking |= kind.is_awaited();
            }
            group.answer_abroad(pid, &link);
            group.log(self, from, Step::Hold { destination: 0, message: None });
            Ok(Exported::Done)
        })
    }

    pub(super) fn import(&self, from: &Arc<Link>, id: Id, terms: Terms) -> Result<(), Stall> {
        let earlier = terms.after.and_then(|after| self.tied(after)).filter(|process| process.pid.is_proxy());
        if earlier.is_none() && terms.after.is_some() {
            self.await_relays()?;
        }
        let process = earlier.unwrap_or_else(|| self.new_proxy());
        if_there(self.in_any_group(&process, |group| {
            let mut tables = self.tables();
            // Once a session is closed, nothing would break the tie.
            if tables.is_up(from)
                && !tables.ties.contains_key(&id)
                && let Some(seg) = group.start_proxy(self, process.pid, terms.strict)
            {
                tables.ties.insert(id, (seg.pid, from.session));
                group.serializes |= terms.serializable;
                let import = Import { terms, echo: false, spawns: false };
                group.ensure_border().insert(id, Tie::new(seg, from.clone(), End::Import(import)));
            }
            Ok(())
        }))
        .map(drop)
    }

    /// Posts a body from the proxy of its tie.
    pub(super) fn land(
        &self,
        id: Id,
        kind: Kind,
        may_queue: bool,
        inbound: &mut Option<Inbound<T>>,
        tasks: &mut Vec<CarrierTask<T>>,
    ) -> Result<(), Stall> {
        let proxy = self.tied(id);
        let count = |group: &mut Group<T>| group.tie_mut(id).map(|tie| tie.posts += 1);
        let Some(to) = inbound.as_ref().and_then(|inbound| inbound.to) else {
            return self.at_border(proxy, count).map(drop);
        };
        if let Some(proxy) = proxy {
            if kind == Kind::LetThrough {
                let parcels = if_there(self.let_through(&proxy, Some(to), None))?;
                tasks.extend(parcels.into_iter().flatten().map(CarrierTask::Relay));
                return self.at_border(Some(proxy), count).map(drop);
            }
            let receiver = self.registry.process(to);
            if matches!(kind, Kind::Tell | Kind::Ask) && inbound.as_ref().is_some_and(|i| i.route == Route::Direct) {
                receiver.suspect_buffers();
            }
            let landed = if_there(self.in_joint_group(&proxy, &receiver, |group| {
                if count(group).is_some()
                    && let Some(inbound) = inbound.take()
                {
                    tasks.extend(group.land(self, id, to, (kind, may_queue), inbound));
                }
                Ok(())
            }));
            self.registry.forget_stranger(&receiver);
            landed?;
        }
        // Only its exporter kills a tie, so one that is gone has been settled by a round.
        if inbound.is_some() {
            self.await_relays()?;
        }
        match (inbound.take(), kind) {
            (None, _) | (_, Kind::LetThrough) => {}
            (Some(inbound), Kind::Spawn) => tasks.push(CarrierTask::Start(to, inbound.body, None)),
            (Some(inbound), _) => tasks.extend(parcel(to, inbound.route, inbound.body).map(CarrierTask::Relay)),
        }
        Ok(())
    }

    pub(super) fn release_import(&self, from: &Link, id: Id, confirm: bool) -> Result<(), Stall> {
        self.at_border(self.tied(id), |group| {
            let Some(last) = group.tie(id).filter(|tie| tie.import().is_some()).map(|tie| tie.seg) else { return };
            let earlier = group.members.get(&last.pid).into_iter().flat_map(|member| &member.segs);
            group.make_stable(self, earlier.take_while(|seg| **seg <= last).copied().collect());
        })?;
        if confirm {
            self.await_relays()?;
            self.tables().send_on(self, from, Frame::Released { tie: id });
        }
        Ok(())
    }

    /// What the workers still have of a settled tie must not be overtaken by its sender's next message.
    fn await_relays(&self) -> Result<(), Stall> {
        let mut tables = self.tables();
        tables.relaying.retain(|proxy| proxy.is_relaying());
        if tables.relaying.is_empty() { Ok(()) } else { Err(Stall::Later) }
    }
}

impl<T> Tables<T> {
    pub(super) fn confirm(&mut self, tie: Id) {
        if let Some((sender, _)) = self.unconfirmed.remove(&tie) {
            sender.relays.fetch_sub(1, AcqRel);
        }
    }
}

impl<T> Group<T> {
    /// Whether some checkpoint has an option that other nodes have to heed.
    fn has_rules(&self) -> bool {
        self.checks.values().any(|check| check.checkpoint.options.strict || check.checkpoint.options.serializable)
            || self.ties().any(|(_, tie)| tie.import().is_some_and(|import| import.terms.serializable))
    }

    fn last_export(&self, pid: Pid, link: &Link) -> Option<(Id, SegId)> {
        let carries_posts = |tie: &Tie| tie.link.session == link.session && tie.export().is_some_and(|e| !e.heir);
        self.border()?.of(pid).rfind(|(_, tie)| carries_posts(tie)).map(|(id, tie)| (id, tie.seg))
    }

    /// Exports a segment under a new tie. The session must be up.
    pub(super) fn tie_to(
        &mut self,
        ops: &ClusterOps<'_, T>,
        tables: &mut Tables<T>,
        seg: SegId,
        link: &Arc<Link>,
        after: Option<Id>,
        heir: bool,
    ) -> Id {
        let id = tables.fresh();
        let import_at = |seg: SegId| Some(self.border()?.import_at(seg)?.1.terms);
        let cover = self.segs.get(&seg).filter(|_| !heir).and_then(|seg| match import_at(seg.cover) {
            Some(terms) => terms.cover,
            None => Some(Address::new(id.node, seg.cover)),
        });
        let identity = import_at(seg).map_or(id, |terms| terms.identity);
        let mut terms = Terms { after, cover, identity, strict: false, serializable: false };
        if self.has_rules() {
            for check in self.checks_in(&self.reach(seg, Direction::Up, Through::Causal)) {
                terms.strict |= check.checkpoint.options.strict && check.checkpoint.is_open();
                terms.serializable |= self.starts_serializable(check.start);
            }
        }
        tables.ties.insert(id, (seg.pid, link.session));
        tables.push(ops, &link.node.name, Frame::Tie { tie: id, terms }, None);
        let export = Export { heir, ..Export::default() };
        self.ensure_border().insert(id, Tie::new(seg, link.clone(), End::Export(export)));
        id
    }

    fn land(
        &mut self,
        ops: &ClusterOps<'_, T>,
        id: Id,
        to: Pid,
        how: (Kind, bool),
        inbound: Inbound<T>,
    ) -> Option<CarrierTask<T>> {
        let (kind, may_queue) = how;
        let tie = self.tie(id)?;
        let (from, link, terms) = (tie.seg, tie.link.clone(), tie.import()?.terms);
        let cover = terms.cover.filter(|_| tie.posts == 1).and_then(|cover| cover.on(ops.tables().incarnation));
        let cover = cover.filter(|cover| self.segs.contains_key(cover) && !self.is_sealed(from));
        if let Some(cover) = cover {
            self.segs.get_mut(&from)?.cover = cover;
            self.link(cover, from, false);
        }
        if let End::Import(import) = &mut self.tie_mut(id)?.end {
            import.echo |= cover.is_some();
            import.spawns |= kind == Kind::Spawn;
        }
        self.answered_from_abroad(to, &link);
        if kind.is_awaited() {
            self.members.get_mut(&from.pid)?.ask(to);
        }
        if kind == Kind::Spawn {
            self.log(ops, from, Step::Spawn(to));
            let is_new = self.top(to).is_none();
            let first = if is_new { self.start_segment(to, Origin::Spawn(from), Some(from)) } else { None };
            return Some(CarrierTask::Start(to, inbound.body, first.map(|seg| Point(seg.serial))));
        }
        match self.post(ops, from, to, inbound.route, may_queue, inbound.body) {
            Posted::Queued(post) => Some(CarrierTask::Admit(to, post)),
            Posted::Ended if kind == Kind::Call => Some(CarrierTask::Ended(to)),
            _ => None,
        }
    }
}
