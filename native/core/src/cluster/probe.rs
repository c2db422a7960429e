//! Wait cycles through other nodes. Each patrol sends a probe from every process that waits for
//! stability while something may be blocked on it. One that comes back has found a cycle.

use super::border::{Border, End};
use super::frame::{Address, Frame, Id, Node, Probe, Rival};
use super::node::{ClusterOps, Stall};
use super::peer::Link;
use super::tables::Tables;
use crate::base::{Cause, CheckId, Counter, Pid, SegId};
use crate::state::{ASKED, Group, Workers};
use rustc_hash::FxHashSet;

/// A serializable checkpoint that has to give way this often is treated as deadlocked, which in the
/// end is an error: its rivals may be bound to settle with it.
const ATTEMPTS: u64 = 32;

enum Stop {
    Process(Pid),
    Segment(SegId),
}

impl Rival {
    pub(super) fn rerun<T>(self, ops: &ClusterOps<'_, T>, tables: &mut Tables<T>, deadlock: bool) {
        let check = Id { node: self.incarnation, serial: self.check };
        tables.send(ops, &Node { name: self.name, incarnation: self.incarnation }, Frame::Rerun { check, deadlock });
    }
}

impl<T> Group<T> {
    /// The process sends to a node, which is taken for its answer to what that node has asked.
    pub(super) fn answer_abroad(&mut self, pid: Pid, link: &Link) {
        let Group { remote, members, segs, .. } = self;
        let Some(border) = Border::behind(remote) else { return };
        let sources =
            members.get(&pid).and_then(|member| segs.get(&member.top()?)).into_iter().flat_map(|seg| &seg.ins);
        for proxy in sources.rev().take(ASKED).map(|edge| edge.seg).filter(|seg| seg.pid.is_proxy()) {
            if border.at(proxy).any(|(_, tie)| tie.link.session == link.session)
                && let Some(asker) = members.get_mut(&proxy.pid)
            {
                asker.asked.retain(|asked| *asked != pid);
            }
        }
    }

    pub(super) fn answered_from_abroad(&mut self, pid: Pid, link: &Link) {
        let Some(border) = self.border() else { return };
        let asking = self.asking(pid).filter(|id| border.ties.get(id).is_some_and(|t| t.link.session == link.session));
        for id in asking.collect::<Vec<_>>() {
            if let Some(End::Export(export)) = self.tie_mut(id).map(|tie| &mut tie.end) {
                export.asking = false;
            }
        }
    }

    fn asking(&self, pid: Pid) -> impl Iterator<Item = Id> {
        let latest = self.border().into_iter().flat_map(move |border| border.of(pid).rev().take(ASKED));
        latest.filter(|(_, tie)| tie.export().is_some_and(|export| export.asking)).map(|(id, _)| id)
    }

    pub(super) fn send_probes(&self, ops: &ClusterOps<'_, T>) {
        let proxies = self.members.iter().filter(|(pid, _)| pid.is_proxy());
        let asked: FxHashSet<Pid> = proxies.flat_map(|(_, proxy)| proxy.asked.iter().copied()).collect();
        let workers = self.workers();
        for (pid, member) in &self.members {
            if let Some(seg) = member.waits_for.filter(|_| member.awaited > 0 || member.open > 0 || asked.contains(pid))
            {
                let id = ops.tables().fresh();
                let probe = Probe { id, waiter: Address::new(id.node, SegId { pid: *pid, serial: 0 }), youngest: None };
                self.walk(ops, &probe, vec![Stop::Segment(seg)], &workers);
            }
        }
    }

    fn walk(&self, ops: &ClusterOps<'_, T>, probe: &Probe, from: Vec<Stop>, workers: &Workers) {
        let Some(border) = self.border() else { return };
        let incarnation = ops.tables().incarnation;
        let waiter = probe.waiter.on(incarnation).map(|waiter| waiter.pid);
        let pass_on = |tie: Id, youngest: &Option<Rival>| {
            let probe = Probe { youngest: youngest.clone(), ..*probe };
            self.tie(tie).map(|end| ops.tables().send_on(ops, &end.link, Frame::Probe { tie, probe }));
        };
        let mut seen = FxHashSet::default();
        let mut stack: Vec<_> = from.into_iter().map(|stop| (stop, probe.youngest.clone())).collect();
        while let Some((stop, youngest)) = stack.pop() {
            match stop {
                Stop::Segment(seg) => {
                    for check in self.open_upstream(seg) {
                        if let Some((tie, _)) = border.import_at(check.start) {
                            pass_on(tie, &youngest);
                        } else {
                            let rival = Rival::new(&check.checkpoint, incarnation);
                            stack.push((Stop::Process(check.start.pid), youngest.clone().max(Some(rival))));
                        }
                    }
                }
                Stop::Process(pid) => {
                    let Some(member) = self.members.get(&pid).filter(|_| seen.insert(pid)) else { continue };
                    if let Some(victim) = youngest.clone().filter(|_| waiter == Some(pid) && member.waits_for.is_some())
                    {
                        return victim.rerun(ops, &mut ops.tables(), true);
                    }
                    let next = member
                        .awaits
                        .iter()
                        .chain(workers.of(pid))
                        .map(|other| Stop::Process(*other))
                        .chain(member.waits_for.map(Stop::Segment));
                    stack.extend(next.map(|stop| (stop, youngest.clone())));
                    if member.listens && member.process.wake_flag.is_parked() {
                        self.asking(pid).for_each(|tie| pass_on(tie, &youngest));
                    }
                }
            }
        }
    }
}

impl<T> ClusterOps<'_, T> {
    /// From an export a probe goes up to what is open, and from an import on to whom it has asked.
    pub(super) fn follow(&self, from: &Node, tie: Id, probe: &Probe) -> Result<(), Stall> {
        let mut probe = probe.clone();
        if let Some(rival) = probe.youngest.as_mut().filter(|rival| rival.incarnation == from.incarnation) {
            rival.name.clone_from(&from.name);
        }
        self.at_border(self.tied(tie), |group| {
            {
                let mut tables = self.tables();
                if tables.recent[1].probed.contains(&(probe.id, tie))
                    || !tables.recent[0].probed.insert((probe.id, tie))
                {
                    return None;
                }
            }
            let end = group.tie(tie)?;
            let stops = match end.end {
                End::Export(_) => vec![Stop::Segment(end.seg)],
                End::Import(_) => {
                    group.members.get(&end.seg.pid)?.asked.iter().map(|pid| Stop::Process(*pid)).collect()
                }
            };
            group.walk(self, &probe, stops, &group.workers());
            Some(())
        })
        .map(drop)
    }

    pub(super) fn rerun(&self, check: Id, deadlock: bool) -> Result<(), Stall> {
        let is_ours = check.node == self.tables().incarnation;
        let known = self.registry.checkpoints.get(&CheckId(check.serial)).map(|entry| entry.value().clone());
        let Some(checkpoint) = known.filter(|_| is_ours) else { return Ok(()) };
        self.at_border(Some(checkpoint.owner.clone()), |group| {
            if !deadlock {
                let cause = if checkpoint.options.attempt > ATTEMPTS { Cause::Deadlock } else { Cause::Dependency };
                group.fail(self, checkpoint.id, cause);
            } else if checkpoint.is_open() {
                self.count(Counter::Deadlocks, 1);
                group.fail(self, checkpoint.id, Cause::Deadlock);
            }
        })
        .map(drop)
    }
}
