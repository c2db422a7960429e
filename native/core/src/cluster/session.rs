//! Sessions: the packets that a carrier takes to and from one peer, in order and without a gap.

use super::exchanges::Setback;
use super::frame::{self, Frame, Node, Refusal};
use super::mail::CarrierTask;
use super::node::{ClusterOps, Stall};
use super::peer::{Inbound, Link, Session};
use super::tables::Deferred;
use crate::base::Pid;
use std::sync::Arc;

/// The most frames in a packet, and in one turn of [`ClusterOps::work`].
const BATCH: usize = 32;

/// Frames, and the bodies of the posts among them.
pub struct Packet<T> {
    pub bytes: Vec<u8>,
    pub bodies: Vec<T>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    /// Call again.
    More,
    /// Call again from a thread that may block.
    Heavy,
}

impl<T> ClusterOps<'_, T> {
    /// Begins a session, and ends any earlier one with that peer. From a thread that may block.
    pub fn open_session(&self, name: &str, carrier: Pid) -> Session {
        let earlier = self.tables().peers.get(name).and_then(|peer| peer.carrier);
        if let Some((session, _)) = earlier {
            self.close_session(name, session);
        }
        let mut tables = self.tables();
        let id = tables.fresh();
        let peer = tables.peers.entry(name.to_owned()).or_default();
        peer.carrier = Some((Session(id.serial), carrier));
        (peer.summoned, peer.urgent) = (true, true);
        peer.outbox.push_front((Frame::Hello { incarnation: id.node }, None));
        Session(id.serial)
    }

    /// The next packet for the peer. After `None`, the carrier is summoned when there is another.
    pub fn next_packet(&self, name: &str, session: Session) -> Option<Packet<T>> {
        let mut tables = self.tables();
        let peer = tables.peers.get_mut(name).filter(|peer| peer.carrier.is_some_and(|(live, _)| live == session))?;
        peer.urgent &= !peer.outbox.is_empty();
        peer.summoned = peer.urgent;
        if !peer.summoned {
            return None;
        }
        let (frames, bodies): (Vec<_>, Vec<_>) = peer.outbox.drain(..peer.outbox.len().min(BATCH)).unzip();
        peer.sent += 1;
        let number = peer.sent;
        drop(tables);
        Some(Packet { bytes: frame::encode(number, &frames), bodies: bodies.into_iter().flatten().collect() })
    }

    /// Takes in a packet for [`ClusterOps::work`], or refuses all of it. Either way the carrier then asks
    /// for the next packet.
    pub fn accept(&self, name: &str, session: Session, bytes: &[u8], bodies: Vec<Inbound<T>>) -> Result<(), Refusal> {
        let is_post = |frame: &Frame| matches!(frame, Frame::Post { .. });
        let packet = frame::decode(bytes).and_then(|(number, frames)| {
            let fits = frames.iter().filter(|frame| is_post(frame)).count() == bodies.len();
            if fits { Ok((number, frames)) } else { Err(Refusal::Malformed) }
        });
        let mut tables = self.tables();
        let peer = tables.peers.get_mut(name).filter(|peer| peer.carrier.is_some_and(|(live, _)| live == session));
        let peer = peer.ok_or(Refusal::Broken)?;
        peer.summoned = true;
        let (number, frames) = packet.inspect_err(|refusal| {
            if let Refusal::Version(version) = refusal {
                log::warn!("{name} speaks version {version} of Rewind's protocol, not {}: refused", frame::VERSION);
            } else {
                log::warn!("a malformed packet from {name} is refused");
            }
            peer.outbox.push_back((Frame::Ping, None));
            peer.urgent = true;
        })?;
        if let (None, 1, Some(&Frame::Hello { incarnation })) = (&peer.link, number, frames.first()) {
            peer.link = Some(Arc::new(Link { node: Node { name: name.to_owned(), incarnation }, session }));
        }
        if number != peer.received + 1 || peer.link.is_none() {
            log::warn!("a packet from {name} is missing, so the node counts as lost until it is dialled again");
            return Err(Refusal::Broken);
        }
        peer.received = number;
        let mut bodies = bodies.into_iter();
        peer.inbox.extend(frames.into_iter().map(|frame| {
            let body = if is_post(&frame) { bodies.next() } else { None };
            (frame, body)
        }));
        Ok(())
    }

    /// Does the node's deferred work, and handles the frames accepted from a peer. Only that peer's
    /// carrier may name it, and it runs the `tasks` before it asks for the next packet.
    pub fn work(&self, name: &str, tasks: &mut Vec<CarrierTask<T>>) -> Progress {
        let mut tables = self.tables();
        let link = tables.link(name).cloned();
        let me = Arc::new(Link { node: tables.me(), session: Session(0) });
        tables.working += 1;
        let mut outcome = Err(Stall::Later);
        for _ in 0..BATCH {
            let stall;
            if let Some(work) = tables.deferred.pop_front() {
                drop(tables);
                stall = self.do_deferred(&me, &work, tasks).err();
                tables = self.tables();
                if stall.is_some() {
                    tables.deferred.push_front(work);
                }
            } else if let Some(link) = link.as_ref().filter(|link| tables.is_up(link))
                && let Some((frame, mut body)) = tables.peers.get_mut(name).and_then(|peer| peer.inbox.pop_front())
            {
                drop(tables);
                stall = self.handle(link, &frame, &mut body, tasks).err();
                tables = self.tables();
                if stall.is_some()
                    && tables.is_up(link)
                    && let Some(peer) = tables.peers.get_mut(name)
                {
                    peer.inbox.push_front((frame, body));
                }
            } else {
                outcome = Ok(());
                break;
            }
            if let Some(stall) = stall {
                outcome = Err(stall);
                break;
            }
            // The next frame could release a later message of the same sender.
            if matches!(tasks.last(), Some(CarrierTask::Relay(_))) {
                break;
            }
        }
        tables.working -= 1;
        match outcome {
            Ok(()) => Progress::Done,
            Err(Stall::Later) => Progress::More,
            Err(Stall::Heavy) => Progress::Heavy,
        }
    }

    fn do_deferred(&self, me: &Arc<Link>, work: &Deferred<T>, tasks: &mut Vec<CarrierTask<T>>) -> Result<(), Stall> {
        match work {
            Deferred::Frame(frame) => self.handle(me, frame, &mut None, tasks),
            Deferred::Setback(seed, setback) => self.set_back(*seed, *setback),
            Deferred::WaveEnded(origin) => self.end_wave(origin),
            Deferred::Look(pid) => {
                self.at_border(self.registry.find(*pid), |group| group.note_remote_change()).map(drop)
            }
        }
    }

    fn handle(
        &self,
        from: &Arc<Link>,
        frame: &Frame,
        body: &mut Option<Inbound<T>>,
        tasks: &mut Vec<CarrierTask<T>>,
    ) -> Result<(), Stall> {
        match *frame {
            Frame::Hello { .. } => self.tables().greet(self, &from.node),
            Frame::Ping => _ = self.tables().send_on(self, from, Frame::Pong),
            Frame::Pong => {}
            Frame::Tie { tie, terms } => self.import(from, tie, terms)?,
            Frame::Post { tie, kind, may_queue } => self.land(tie, kind, may_queue, body, tasks)?,
            Frame::Release { tie, confirm } => self.release_import(from, tie, confirm)?,
            Frame::Released { tie } => self.tables().confirm(tie),
            Frame::Kill { tie, wave, ref heirs, reader } => self.kill(from, tie, wave, heirs, reader)?,
            Frame::Killed { tie } => self.tables().killed(self, tie),
            Frame::Fail { tie, cause } => _ = self.at_border(self.tied(tie), |group| group.fail_tie(tie, cause))?,
            Frame::Prepare(ref request) => self.prepare(from, request)?,
            Frame::Vote { round, ref vote } => self.tables().count_vote(self, round, &from.node, vote),
            Frame::Decide { round, commit, ref read } => self.decide(&from.node, round, commit, read)?,
            Frame::Done { round } => self.tables().done(self, round, &from.node.name),
            Frame::Forget { round } => _ = self.tables().outcomes.remove(&round),
            Frame::Nudge { seed } => self.nudge(seed)?,
            Frame::Ask { round, required } => self.tables().answer(self, &from.node, round, required),
            Frame::Probe { tie, ref probe } => self.follow(&from.node, tie, probe)?,
            Frame::Rerun { check, deadlock } => self.rerun(check, deadlock)?,
        }
        Ok(())
    }

    /// Ends a session, unless it has ended, and breaks its ties. From a thread that may block.
    pub fn close_session(&self, name: &str, session: Session) {
        let mut tables = self.tables();
        if tables.peers.get(name).and_then(|peer| peer.carrier).is_none_or(|(live, _)| live != session) {
            return;
        }
        let peer = tables.peers.remove(name);
        if peer.as_ref().is_some_and(|peer| peer.link.is_some()) {
            tables.last_loss = tables.patrols + 1;
        }
        let mut pids: Vec<Pid> = tables.ties.values().filter(|(_, its)| *its == session).map(|(pid, _)| *pid).collect();
        let rounds = tables.rounds.iter().filter(|(_, round)| !round.committed && round.nodes.contains_key(name));
        for id in rounds.map(|(id, _)| *id).collect::<Vec<_>>() {
            tables.abort(self, id, Setback::Nodedown, None);
        }
        drop((tables, peer));
        pids.sort_unstable();
        pids.dedup();
        for pid in pids {
            let _ = self.at_border(self.registry.find(pid), |group| group.break_ties(session));
        }
        // Only now, so that an owner that is let go finds what it depended on undone.
        let mut tables = self.tables();
        for tie in tables.kills.iter().filter(|(_, (_, its))| *its == session).map(|(tie, _)| *tie).collect::<Vec<_>>()
        {
            tables.killed(self, tie);
        }
        let unconfirmed = tables.unconfirmed.iter().filter(|(_, (_, its))| *its == session);
        for tie in unconfirmed.map(|(tie, _)| *tie).collect::<Vec<_>>() {
            tables.confirm(tie);
        }
        tables.doubt(self, false);
    }
}
