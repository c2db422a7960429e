//! Endless chains: a commit that keeps being delayed by ever newer checkpoints has the newest re-run.

use crate::base::{Cause, CheckId, Status};
use crate::group::Context;
use crate::state::{Check, Delay, Group};
use std::sync::atomic::Ordering::Acquire;

/// How often the patrol may find all that a delayed commit waits for replaced by newer checkpoints.
const GENERATIONS: u32 = 3;
/// How many newer commits it may wait for. Each one walks the chain, which can outgrow the patrol.
const LINKS: usize = 64;

impl<T> Check<T> {
    /// Each cut allows twice as many, since a program may make the same long chain on every run.
    fn is_outrun_by(&self, others: &[&Check<T>]) -> bool {
        let newer = others.iter().filter(|other| other.checkpoint.id > self.delay.newest).count();
        newer.checked_shr((self.setbacks.cuts + self.checkpoint.reruns()).min(64) as u32).is_some_and(|n| n > LINKS)
    }
}

impl<T> Group<T> {
    /// The patrol's look at a delayed commit, which catches a slow chain.
    pub(super) fn review_delay(&mut self, cx: &Context<'_, T>, id: CheckId) {
        let Some(check) = self.checks.get_mut(&id) else { return };
        if self.segs.get(&check.start).is_none_or(|seg| seg.witness <= check.delay.newest) {
            return;
        }
        check.delay.generations += 1;
        check.delay.newest = CheckId(cx.registry.last_check.load(Acquire));
        if check.delay.generations > GENERATIONS {
            self.cut_chain(cx, id);
        }
    }

    /// The oldest commit that `witness` delays, if too many newer ones have joined it. This catches a fast chain.
    pub(super) fn head_of_long_chain(&self, witness: CheckId) -> Option<CheckId> {
        let witnessed = &self.checks.get(&witness).filter(|_| self.checks.len() > LINKS)?.witnessed;
        let segs = witnessed.iter().filter(|id| self.segs.get(id).is_some_and(|seg| seg.witness == witness));
        let checks = segs.filter_map(|id| self.check_at(*id));
        let delayed: Vec<_> = checks.filter(|check| check.checkpoint.status() == Status::Delayed).collect();
        let head = delayed.iter().min_by_key(|check| check.checkpoint.id)?;
        head.is_outrun_by(&delayed).then_some(head.checkpoint.id)
    }

    /// They are no chain if all that it waits for was open before them.
    pub(super) fn review_chain(&mut self, cx: &Context<'_, T>, head: CheckId) {
        let Some(check) = self.checks.get(&head) else { return };
        let is_chain = self.open_upstream(check.start).iter().any(|open| open.checkpoint.id > check.delay.newest);
        let Some(check) = self.checks.get_mut(&head) else { return };
        check.delay.newest = CheckId(cx.registry.last_check.load(Acquire));
        if is_chain {
            check.setbacks.cuts += 1;
            self.cut_chain(cx, head);
        }
    }

    fn cut_chain(&mut self, cx: &Context<'_, T>, head: CheckId) {
        let Some(check) = self.checks.get(&head) else { return };
        let (start, age) = (check.start, check.checkpoint.age());
        let open = self.open_upstream(start).into_iter();
        let younger = open.filter(|other| other.checkpoint.age() > age && other.start.pid != start.pid);
        for victim in younger.map(|other| other.checkpoint.id).collect::<Vec<_>>() {
            self.fail(cx, victim, Cause::Dependency);
        }
        // The cut reopens the last commit of the chain. If the others cut too, each would undo one more.
        let newest = CheckId(cx.registry.last_check.load(Acquire));
        for (_, check) in self.checks.iter_mut().filter(|(id, _)| **id >= head) {
            check.delay = Delay::new(newest);
        }
    }
}
