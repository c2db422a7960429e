//! Commit propagation: finding the segments that no open checkpoint reaches, and freeing them.

use super::context::Context;
use crate::base::{CheckId, Counter, Parcel, Pid, Post, PostId, Route, SegId, Status, parcel};
use crate::state::{Change, Group, Hook, Relay, Segment, Step, Work, after_delivery};
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::AcqRel;

type Segs = SmallVec<[SegId; 8]>;
/// When it was sent and by whom, and for a post its receiver and [`crate::base::Post::time`].
type Letter<T> = (u64, Pid, Option<(Pid, u64)>, Parcel<T>);

impl<T> Group<T> {
    /// Marks the segments that `witness` vouches for, and adds them to `suspects`.
    pub fn suspect(&mut self, witness: CheckId, suspects: &mut Segs) {
        let Some(check) = self.checks.get_mut(&witness) else { return };
        for id in std::mem::take(&mut check.witnessed) {
            if let Some(seg) = self.segs.get_mut(&id).filter(|seg| seg.witness == witness && !seg.marked) {
                seg.marked = true;
                suspects.push(id);
            }
        }
    }

    /// Finds each suspect another witness, and frees those that have none. Since this is
    /// reachability, delayed commits that only depend on each other settle together.
    pub fn settle(&mut self, cx: &Context<'_, T>, mut suspects: Segs) {
        let mut roots: SmallVec<[(CheckId, SegId); 4]> = SmallVec::new();
        for &id in &suspects {
            let Some(seg) = self.segs.get(&id).filter(|seg| seg.marked) else { continue };
            let outside = seg.ins.iter().filter_map(|edge| self.segs.get(&edge.seg)).find(|tail| !tail.marked);
            if let Some(witness) = outside.map(|tail| tail.witness) {
                self.vouch(id, witness);
            } else if let Some(check) = seg.check().filter(|_| self.starts_open_check(id) || self.awaits_agreement(id))
            {
                roots.push((check, id));
            }
        }
        // The youngest is likely to stay open longest, which saves doing this again.
        roots.sort_unstable();
        for (check, id) in roots.into_iter().rev() {
            self.vouch(id, check);
        }
        suspects.retain(|id| self.segs.get(id).is_some_and(|seg| seg.marked));
        self.free(cx, suspects);
        self.note_remote_change();
    }

    /// Whether a delayed commit starts here that only the protocol may settle, as other nodes may
    /// have to agree to it.
    fn awaits_agreement(&self, id: SegId) -> bool {
        self.remote.is_some() && !id.pid.is_proxy()
    }

    fn vouch(&mut self, from: SegId, witness: CheckId) {
        let Some(check) = self.checks.get_mut(&witness) else { return };
        let mut stack: Segs = smallvec::smallvec![from];
        while let Some(id) = stack.pop() {
            if let Some(seg) = self.segs.get_mut(&id).filter(|seg| seg.marked) {
                seg.marked = false;
                seg.witness = witness;
                check.witnessed.push(id);
                stack.extend(seg.outs.iter().map(|edge| edge.seg));
            }
        }
    }

    pub fn free(&mut self, cx: &Context<'_, T>, stable: Segs) {
        self.report(cx.host, || Change::Stable(&stable));
        let mut mail = Vec::new();
        let mut hooks = Vec::new();
        let mut freed: SmallVec<[(Pid, bool); 8]> = SmallVec::new();
        for id in stable {
            let Some(mut seg) = self.remove_segment(cx, id, false) else { continue };
            if let Some(member) = self.members.get_mut(&id.pid) {
                // Whatever precedes a stable segment is stable, so these pops add up to a prefix.
                member.pop_oldest();
                let was_end = member.ended.take_if(|(seg, _)| *seg == id).is_some();
                freed.push((id.pid, was_end || seg.effects));
            }
            if let Some(check) = seg.check() {
                self.close(cx, check, Status::Settled);
            }
            for event in seg.events.drain(..) {
                match event.step {
                    Step::Send { to, id: post } => {
                        let post = self.withdraw(cx, to, post);
                        let post = post.filter(|post| post.route != Route::Reply || cx.host.alive(id.pid));
                        let parcel = post.and_then(|post| Some((post.time, parcel(to, post.route, post.body)?)));
                        mail.extend(parcel.map(|(time, parcel)| (event.time, id.pid, Some((to, time)), parcel)));
                    }
                    Step::Hold { message: Some(message), .. } => {
                        cx.count(Counter::Held, -1);
                        mail.push((event.time, id.pid, None, Parcel::Addressed(message)));
                    }
                    Step::Hook(Hook::Commit, hook) => hooks.push((event.time, id.pid, hook)),
                    _ => {}
                }
            }
            self.pool.keep_events(seg.events);
        }
        if !mail.is_empty() {
            self.release(cx, mail);
        }
        if !hooks.is_empty() {
            hooks.sort_unstable_by_key(|(time, ..)| *time);
            self.run_hooks(cx, hooks);
        }
        for (pid, urgent) in freed {
            self.notify(cx, pid, urgent);
        }
        self.wake_waiters(cx);
    }

    pub(super) fn remove_segment(
        &mut self,
        cx: &Context<'_, T>,
        id: SegId,
        is_undone: bool,
    ) -> Option<Box<Segment<T>>> {
        let mut seg = self.segs.remove(&id)?;
        if let Some(marks) = seg.marks.take() {
            self.end_calls(cx, marks.calls, is_undone);
            self.forget_reader(id, &marks.read);
        }
        self.events -= seg.events.len();
        cx.count(Counter::Events, -(seg.events.len() as i64));
        Some(seg)
    }

    pub fn close(&mut self, cx: &Context<'_, T>, id: CheckId, status: Status) {
        let Some(check) = self.checks.remove(&id) else { return };
        if check.checkpoint.is_open()
            && let Some(owner) = self.members.get_mut(&check.start.pid)
        {
            owner.open -= 1;
        }
        cx.registry.checkpoints.remove(&id);
        cx.count(if status == Status::Settled { Counter::Settled } else { Counter::RolledBack }, 1);
        check.checkpoint.set_status(status);
    }

    pub fn withdraw(&mut self, cx: &Context<'_, T>, to: Pid, id: PostId) -> Option<Post<T>> {
        let post = self.members.get_mut(&to)?.withdraw(&cx.registry.counters, id)?;
        if post.seen {
            self.notify(cx, to, false);
        } else {
            self.touch(to);
        }
        Some(post)
    }

    /// Delivers in order of sending. Once one message of a sender needs a worker, the rest follow it.
    fn release(&mut self, cx: &Context<'_, T>, mut mail: Vec<Letter<T>>) {
        mail.sort_unstable_by_key(|(time, ..)| *time);
        let mut relayed: BTreeMap<Pid, Relay<T>> = BTreeMap::new();
        for (_, from, to, parcel) in mail {
            if let (Some((to, time)), Parcel::To(_, message)) = (to, &parcel) {
                cx.registry.calls.note_release(cx.host, from, to, time, message);
            }
            let receiver = to.and_then(|(to, _)| self.members.get(&to)).map(|member| &member.process);
            let sender = self.members.get(&from).map(|member| &member.process);
            let behind = relayed.contains_key(&from) || sender.is_some_and(|sender| sender.is_relaying());
            match parcel {
                Parcel::To(to, message)
                    if !behind && cx.host.can_deliver(&message) && !receiver.is_some_and(|to| to.is_buffered()) =>
                {
                    cx.host.deliver(to, &message);
                    sender.inspect(|sender| _ = sender.releases.fetch_add(1, AcqRel));
                    after_delivery(cx.host, from, receiver.map(|receiver| &**receiver));
                }
                parcel => relayed.entry(from).or_default().push(parcel, receiver),
            }
        }
        for (from, relay) in relayed {
            let sender = self.members.get(&from).map(|member| member.process.clone());
            cx.registry.jobs.relay(cx.host, from, sender, relay);
        }
    }

    pub(super) fn run_hooks(&self, cx: &Context<'_, T>, hooks: Vec<(u64, Pid, T)>) {
        let mut pids: Vec<Pid> = hooks.iter().map(|(_, pid, _)| *pid).collect();
        pids.sort_unstable();
        pids.dedup();
        if let Some(&first) = pids.first() {
            let authors = pids.iter().filter_map(|pid| self.members.get(pid)).map(|m| m.process.clone()).collect();
            cx.enqueue(first, Work::Hooks(hooks.into_iter().map(|(.., hook)| hook).collect()), authors);
        }
    }

    /// Tells a process that it has history to free. Unless that is urgent it is left asleep: a
    /// busy server finds out with its next message, and the janitor wakes the others.
    fn notify(&mut self, cx: &Context<'_, T>, pid: Pid, urgent: bool) {
        self.touch(pid);
        let Some(process) = self.members.get(&pid).map(|member| &member.process) else { return };
        if urgent {
            process.wake(cx.host, None);
        } else {
            process.set_news(true);
            cx.look_after(process);
        }
    }

    fn wake_waiters(&mut self, cx: &Context<'_, T>) {
        if self.waiters > 0 {
            for pid in self.touched.clone() {
                let Some(member) = self.members.get(&pid) else { continue };
                if member.waits_for.is_some_and(|seg| !self.segs.contains_key(&seg)) {
                    member.process.wake(cx.host, None);
                    self.unblock(pid);
                }
            }
        }
    }
}
