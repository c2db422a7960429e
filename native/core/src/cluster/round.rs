//! Rounds: a two-phase commit over all that reaches one segment, the *seed*, run by the seed's node.
//!
//! Each promise names the ties that it has sealed, and the coordinator asks for their other ends
//! until none is new. A round that does not commit only unseals, so rounds may overlap freely.

use super::border::{End, Segs};
use super::exchanges::{Participation, Round, Setback};
use super::frame::{Address, Frame, Id, Node, Objection, Promise, Request, Rival};
use super::node::{ClusterOps, Stall};
use super::peer::{Link, Session};
use super::seal::processes;
use super::tables::{Deferred, Tables, TieOutcome};
use crate::base::{Cause, SegId};
use crate::state::Group;
use std::collections::BTreeMap;
use std::sync::Arc;

/// How many other nodes a request names, for its receiver to ask if it is left in doubt.
const NAMED: usize = 8;
/// How often a seed is tried again at once, before it is left to the patrol.
const TRIES: u32 = 3;
/// How often a commit may be turned away by ever new open checkpoints.
const POSTPONEMENTS: u32 = 16;
/// After this many patrols a seed is tried again, even without a nudge.
const PATIENCE: u32 = 100;
/// How many rounds one look starts for exports that no commit has taken along.
const STRAYS: usize = 8;

impl<T> Group<T> {
    /// Starts a round for each commit that nothing here delays, and for exports that only a cycle
    /// through other nodes can be keeping speculative.
    pub(super) fn start_rounds(&mut self, ops: &ClusterOps<'_, T>) {
        let under_open = self.under_open();
        for tie in self.border_mut().into_iter().flat_map(|border| border.ties.values_mut()) {
            if let End::Export(export) = &mut tie.end
                && !export.wanted.is_empty()
                && !under_open.contains(&tie.seg)
            {
                export.nudge(ops, &mut ops.tables());
            }
        }
        let is_commit = |seg: &SegId| !seg.pid.is_proxy() && !under_open.contains(seg);
        let mut commits: Vec<SegId> = self.checks.values().map(|check| check.start).filter(is_commit).collect();
        commits.sort_unstable();
        for &seed in &commits {
            self.start_round(ops, seed, &under_open);
        }
        let exports = self.ties().filter_map(|(_, tie)| Some((tie.seg, tie.export()?.age)));
        let mut strays: Vec<_> = exports.filter(|(seg, _)| !under_open.contains(seg) && self.is_due(*seg)).collect();
        if !strays.is_empty() {
            // What a commit is going to take along gets a patrol's time for that.
            let accounted = self.downstream(self.foreign_imports().chain(commits));
            strays.retain(|(seg, age)| *age > 1 || !accounted.contains(seg));
            for (seed, _) in strays.into_iter().take(STRAYS) {
                self.start_round(ops, seed, &under_open);
            }
        }
    }

    fn is_due(&self, seed: SegId) -> bool {
        let state = self.border().and_then(|border| border.seeds.get(&seed));
        self.segs.contains_key(&seed) && !self.is_sealed(seed) && state.is_none_or(|s| !s.running && s.wait == 0)
    }

    fn start_round(&mut self, ops: &ClusterOps<'_, T>, seed: SegId, under_open: &Segs) {
        let Some(Ok(segs)) = self.is_due(seed).then(|| self.closure(None, seed, under_open)) else { return };
        // A tie whose segment has just been freed is not in the closure, and needs no promise.
        if !self.ties().any(|(_, tie)| segs.contains(&tie.seg)) {
            return self.make_stable(ops, segs);
        }
        let state = self.ensure_border().seeds.entry(seed).or_default();
        (state.running, state.nudged) = (true, false);
        let urgent = state.postponements > POSTPONEMENTS && std::mem::take(&mut state.postponements) > 0;
        let (id, pids) = (ops.tables().fresh(), processes(&segs));
        let promise = self.seal(id, segs, id.node);
        let mut tables = ops.tables();
        let me = tables.me();
        let part =
            Participation { pids, ..Participation::new(Arc::new(Link { node: me.clone(), session: Session(0) })) };
        tables.parts.insert(id, part);
        let (nodes, informed, ends, read, rivals) = Default::default();
        let round = Round { seed, urgent, nodes, informed, ends, unanswered: 1, read, rivals, committed: false };
        tables.rounds.insert(id, round);
        tables.count_vote(ops, id, &me, &Ok(promise));
    }

    /// Seals one end of a tie, and whatever has to go with it.
    fn promise(
        &mut self,
        ops: &ClusterOps<'_, T>,
        from: &Link,
        request: &Request,
        tie: Id,
    ) -> Option<Result<(), Objection>> {
        // News of a death is asynchronous, and a promise must not outrun it.
        for check in self.open_upstream(self.tie(tie)?.seg).iter().map(|c| c.checkpoint.id).collect::<Vec<_>>() {
            self.note_unnoticed_deaths(ops, check);
        }
        let seg = self.tie(tie)?.seg;
        let segs = match self.closure(Some(request.round), seg, &self.under_open()) {
            Ok(segs) => segs,
            Err(objection) => return Some(Err(self.object(ops, from, request, tie, objection))),
        };
        let mut tables = ops.tables();
        let incarnation = tables.incarnation;
        // The decision may have come by another way meanwhile, and then nothing would unseal.
        let is_undecided = !tables.outcomes.contains_key(&request.round);
        let Some(part) = tables.parts.get_mut(&request.round).filter(|part| is_undecided && !part.objected) else {
            return Some(Err(Objection::Unknown));
        };
        part.pids.extend(processes(&segs));
        let promise = self.seal(request.round, segs, incarnation);
        part.require(promise.claims.iter().map(|claim| &claim.peer));
        part.promise.claims.extend(promise.claims);
        part.promise.rivals.extend(promise.rivals);
        Some(Ok(()))
    }

    fn object(
        &mut self,
        ops: &ClusterOps<'_, T>,
        from: &Link,
        request: &Request,
        id: Id,
        objection: Objection,
    ) -> Objection {
        let (Objection::Open, Some(tie)) = (objection, self.tie_mut(id)) else { return objection };
        // An import is under an open checkpoint only by way of its cover, whose own tie will object.
        let End::Export(export) = &mut tie.end else { return Objection::Unknown };
        let (seg, wanted) = (tie.seg, (from.node.clone(), request.seed));
        if !export.wanted.contains(&wanted) {
            export.wanted.push(wanted);
        }
        if request.urgent {
            for check in self.open_upstream(seg).iter().map(|check| check.checkpoint.id).collect::<Vec<_>>() {
                self.fail(ops, check, Cause::Dependency);
            }
        }
        objection
    }
}

impl<T> ClusterOps<'_, T> {
    pub(super) fn prepare(&self, from: &Arc<Link>, request: &Request) -> Result<(), Stall> {
        let round = request.round;
        let mut objection = None;
        {
            let mut tables = self.tables();
            if round.node != tables.incarnation && !tables.outcomes.contains_key(&round) {
                tables.parts.entry(round).or_insert_with(|| Participation::new(from.clone())).require(&request.others);
                self.keep_patrolling();
            }
        }
        for &tie in &request.ties {
            objection = match self.at_border(self.tied(tie), |group| group.promise(self, from, request, tie))?.flatten()
            {
                Some(promised) => promised.err(),
                None => (self.tables().tie_outcome(tie) != Some(TieOutcome::Settled)).then_some(Objection::Unknown),
            };
            if objection.is_some() {
                break;
            }
        }
        let mut tables = self.tables();
        let is_undecided = !tables.outcomes.contains_key(&round);
        let vote = match (tables.parts.get_mut(&round), objection) {
            (Some(part), None) if is_undecided && !part.objected => Ok(std::mem::take(&mut part.promise)),
            (part, _) => {
                part.into_iter().for_each(|part| part.objected = true);
                Err(objection.unwrap_or(Objection::Unknown))
            }
        };
        if round.node == tables.incarnation {
            tables.count_vote(self, round, &from.node, &vote);
        } else {
            tables.send_on(self, from, Frame::Vote { round, vote });
        }
        Ok(())
    }

    /// Acts on the outcome of a round, whoever has told it.
    pub(super) fn decide(&self, from: &Node, round: Id, commit: bool, read: &[(Id, u64)]) -> Result<(), Stall> {
        let mut tables = self.tables();
        if tables.outcomes.get(&round).is_some_and(|known| *known != commit) {
            log::error!(
                "{} has decided otherwise what was decided by hand here: the two nodes now disagree",
                from.name
            );
            tables.send_lazily(self, &from.name, Frame::Done { round });
            return Ok(());
        }
        let is_ours = round.node == tables.incarnation;
        let Some(part) = tables.parts.get_mut(&round) else {
            if commit && !is_ours && from.incarnation == round.node {
                tables.send_lazily(self, &from.name, Frame::Done { round });
            }
            return Ok(());
        };
        // From here on nothing more is sealed.
        part.objected |= !commit;
        let pids = part.pids.clone();
        if commit && !is_ours {
            tables.outcomes.insert(round, true);
        }
        drop(tables);
        for pid in pids {
            self.at_border(self.registry.find(pid), |group| group.unseal(self, round, commit, read))?;
        }
        let mut tables = self.tables();
        let Some(part) = tables.parts.remove(&round) else { return Ok(()) };
        if part.in_doubt {
            let outcome = if commit { "it has committed" } else { "it has not committed" };
            log::info!("no longer in doubt about a commit that {} was deciding: {outcome}", part.coordinator.node.name);
        }
        if commit && !is_ours {
            tables.send_lazily(self, &part.coordinator.node.name, Frame::Done { round });
        }
        Ok(())
    }

    pub(super) fn set_back(&self, seed: SegId, setback: Setback) -> Result<(), Stall> {
        self.at_border(self.registry.find(seed.pid), |group| {
            let Some(state) = group.border_mut().and_then(|border| border.seeds.get_mut(&seed)) else { return };
            state.running = false;
            if setback == Setback::Objection(Objection::Open) {
                state.postponements += 1;
                state.wait = if state.nudged { 0 } else { PATIENCE };
            } else {
                state.tries += 1;
                state.wait = u32::from(state.tries > TRIES);
            }
            group.note_remote_change();
            if setback == Setback::Nodedown {
                group.blame(self, seed, Cause::Nodedown);
            }
        })
        .map(drop)
    }

    pub(super) fn nudge(&self, seed: Address) -> Result<(), Stall> {
        let Some(seed) = seed.on(self.tables().incarnation) else { return Ok(()) };
        self.at_border(self.registry.find(seed.pid), |group| {
            if let Some(state) = group.border_mut().and_then(|border| border.seeds.get_mut(&seed)) {
                (state.nudged, state.wait) = (true, 0);
                group.note_remote_change();
            }
        })
        .map(drop)
    }
}

impl<T> Tables<T> {
    pub(super) fn count_vote(
        &mut self,
        ops: &ClusterOps<'_, T>,
        id: Id,
        from: &Node,
        vote: &Result<Promise, Objection>,
    ) {
        let Some(round) = self.rounds.get_mut(&id).filter(|round| !round.committed) else { return };
        let promise = match vote {
            Ok(promise) => promise,
            Err(objection) => return self.abort(ops, id, Setback::Objection(*objection), None),
        };
        round.rivals.extend(promise.rivals.iter().map(|rival| Rival { name: from.name.clone(), ..rival.clone() }));
        let mut wanted: BTreeMap<&Node, Vec<Id>> = BTreeMap::new();
        for claim in &promise.claims {
            round.ends.insert((claim.tie, from.incarnation));
            if let Some(posts) = claim.read {
                round.read.entry(claim.tie.node).or_default().push((claim.tie, posts));
            }
            if round.ends.insert((claim.tie, claim.peer.incarnation)) {
                wanted.entry(&claim.peer).or_default().push(claim.tie);
            }
        }
        round.unanswered = (round.unanswered + wanted.len()).saturating_sub(1);
        if round.unanswered == 0 {
            return self.conclude(ops, id);
        }
        let abroad = wanted.keys().filter(|node| node.incarnation != id.node);
        round.nodes.extend(abroad.map(|node| (node.name.clone(), (*node).clone())));
        let named: Vec<Node> = round.nodes.values().take(NAMED).cloned().collect();
        let (seed, urgent) = (Address::new(id.node, round.seed), round.urgent);
        for (node, ties) in wanted {
            let others = named.iter().filter(|other| *other != node).cloned().collect();
            self.send(ops, node, Frame::Prepare(Request { round: id, ties, others, seed, urgent }));
        }
    }

    fn conclude(&mut self, ops: &ClusterOps<'_, T>, id: Id) {
        let Some(round) = self.rounds.get_mut(&id) else { return };
        // A cycle of serializable checkpoints can only settle in one round, so no round settles two.
        if round.rivals.len() > 1 {
            let youngest = round.rivals.iter().max().cloned();
            return self.abort(ops, id, Setback::Objection(Objection::Unknown), youngest);
        }
        round.committed = true;
        let mut read = std::mem::take(&mut round.read);
        let nodes: Vec<Node> = round.nodes.values().cloned().collect();
        for node in nodes.into_iter().chain([self.me()]) {
            let read = read.remove(&node.incarnation).unwrap_or_default();
            self.send(ops, &node, Frame::Decide { round: id, commit: true, read });
        }
    }

    /// An aborted round is forgotten at once: whoever asks about an unknown round is told so.
    pub(super) fn abort(&mut self, ops: &ClusterOps<'_, T>, id: Id, setback: Setback, victim: Option<Rival>) {
        let Some(round) = self.rounds.remove(&id) else { return };
        let decision = Frame::Decide { round: id, commit: false, read: Vec::new() };
        for name in round.nodes.keys() {
            self.push(ops, name, decision.clone(), None);
        }
        self.defer(ops, Deferred::Frame(decision));
        if let Some(victim) = victim {
            victim.rerun(ops, self, false);
        }
        self.defer(ops, Deferred::Setback(round.seed, setback));
    }

    /// A participant knows that the round has committed. Once all do, nobody can be in doubt.
    pub(super) fn done(&mut self, ops: &ClusterOps<'_, T>, id: Id, name: &str) {
        let mut told = vec![name.to_owned()];
        if let Some(round) = self.rounds.get_mut(&id) {
            if round.committed {
                round.informed.extend(round.nodes.remove(name).map(|node| node.name));
            }
            if !round.nodes.is_empty() {
                return;
            }
            told = std::mem::take(&mut round.informed);
            self.rounds.remove(&id);
        }
        // An earlier run of this node may have left others in doubt, who need the participant's record.
        for name in told.into_iter().filter(|_| id.node == self.incarnation).collect::<Vec<_>>() {
            self.send_lazily(ops, &name, Frame::Forget { round: id });
        }
    }
}
