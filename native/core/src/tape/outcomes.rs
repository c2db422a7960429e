//! Recording what becomes of segments: they turn stable or are undone.

use super::draft::{Followed, Reel, append};
use super::file::Tape;
use super::follow::Head;
use crate::base::{Cause, Host, Mode, Pid, SegId, Status};
use crate::state::{Checkpoint, Group, Origin, Step};
use rewind_history::{Fate, Index, Kind};
use rustc_hash::FxHashSet;
use std::sync::atomic::Ordering::Acquire;

fn name(cause: Cause) -> String {
    match cause {
        Cause::MaxEvents => "max_events".into(),
        Cause::Lost(_) => "lost".into(),
        other => format!("{other:?}").to_lowercase(),
    }
}

impl<T> Group<T> {
    /// Whether the engine still has the message that this event sent.
    fn holds(&self, id: SegId, at: usize) -> bool {
        match self.segs.get(&id).and_then(|seg| seg.events.get(at)).map(|event| &event.step) {
            Some(Step::Send { to, id }) => self.members.get(to).is_some_and(|member| member.inbox.contains_key(id)),
            Some(Step::Hold { message, .. }) => message.is_some(),
            _ => false,
        }
    }
}

impl<T> Head<'_, T> {
    pub fn let_through(&mut self, pid: Pid) {
        for id in self.group.members.get(&pid).into_iter().flat_map(|member| &member.segs) {
            let Some(followed) = self.reel.segs.get_mut(id) else { continue };
            let is_held = |message: Index| self.reel.history.messages[message as usize].held;
            let left = |(at, message): &mut (usize, Index)| is_held(*message) && !self.group.holds(*id, *at);
            let released: Vec<_> = followed.sent.extract_if(.., left).collect();
            released.into_iter().for_each(|(_, message)| self.reel.release(message));
        }
    }

    pub fn stable(&mut self, stable: &[SegId]) {
        let (mut checks, mut released) = (Vec::new(), Vec::new());
        for &id in stable {
            let Some(followed) = self.reel.unfollow(id) else { continue };
            checks.extend(self.group.segs.get(&id).and_then(|seg| seg.check()));
            released
                .extend(followed.sent.iter().filter(|(at, _)| self.group.holds(id, *at)).map(|(_, message)| *message));
        }
        checks.sort_unstable();
        released.sort_unstable();
        for checkpoint in checks.iter().filter_map(|id| self.reel.checks.get(id).copied()).collect::<Vec<_>>() {
            self.reel.outcome(self.reel.history.checkpoints[checkpoint as usize].owner, Kind::Settle { checkpoint });
        }
        released.into_iter().for_each(|message| self.reel.release(message));
        if self.reel.attempt.is_some_and(|attempt| checks.contains(&attempt)) {
            self.reel.settled = true;
            self.reel.segs.clear();
            self.reel.end_attempt(self.host, self.tape);
        }
    }

    pub fn undo(&mut self, start: SegId, how: (Cause, Mode), dead: &FxHashSet<SegId>) {
        let mut dead: Vec<SegId> = dead.iter().copied().collect();
        dead.sort_unstable();
        let origin = |id: SegId| self.group.segs.get(&id).map(|seg| seg.origin);
        let mut undone = Vec::new();
        for segs in dead.chunk_by(|a, b| a.pid == b.pid) {
            let vanishes =
                matches!(origin(segs[0]), Some(Origin::Spawn(parent)) if dead.binary_search(&parent).is_ok());
            let is_followed = segs.iter().any(|id| self.reel.segs.contains_key(id));
            undone.push((segs, vanishes, is_followed));
        }
        if !undone.iter().any(|(.., is_followed)| *is_followed) {
            return;
        }
        let ends_attempt = self.reel.attempt.is_some_and(|attempt| {
            self.group.checks.get(&attempt).is_some_and(|check| dead.binary_search(&check.start).is_ok())
        });
        // An owner that has failed and is sent back to its check has no followed segment.
        undone.retain(|(segs, vanishes, is_followed)| {
            let pid = segs[0].pid;
            *is_followed || pid == self.tape.owner || *vanishes && self.reel.tracks.contains_key(&pid)
        });
        let undone = undone.into_iter().map(|(segs, vanishes, _)| Undone {
            pid: segs[0].pid,
            vanishes,
            segs: segs.iter().filter_map(|id| self.reel.unfollow(*id)).collect(),
        });
        let undone: Vec<_> = undone.collect();
        if self.reel.has_reserve() {
            self.rollback(start, how, undone);
        } else {
            self.reel.omit(1 + undone.len());
        }
        if ends_attempt {
            self.reel.end_attempt(self.host, self.tape);
        }
    }

    fn rollback(&mut self, start: SegId, (cause, mode): (Cause, Mode), mut undone: Vec<Undone>) {
        let owner = start.pid;
        let check = self.group.segs.get(&start).and_then(|seg| seg.check());
        // Trouble on another node can send a process back to a forced checkpoint.
        let checkpoint = check.and_then(|check| self.checkpoint(check)).unwrap_or_else(|| {
            let owner = self.reel.track(self.host, owner).index;
            let forced = rewind_history::Checkpoint { owner, label: "forced".into(), attempt: 1, recorded: false };
            append(&mut self.reel.history.checkpoints, forced)
        });
        let track = self.reel.track(self.host, owner);
        let (process, site, reason) = (track.index, track.site.take(), std::mem::take(&mut track.reason));
        let reason = self.reel.charge(reason);
        self.reel.event(process, site, Kind::Rollback { checkpoint, cause: name(cause), reason });

        let withdrawn: FxHashSet<Index> = undone
            .iter()
            .flat_map(|undone| &undone.segs)
            .flat_map(|seg| &seg.sent)
            .map(|(_, message)| *message)
            .collect();
        undone.sort_by_cached_key(|undone| {
            (undone.pid != owner, self.reel.tracks.get(&undone.pid).map(|track| track.index))
        });
        for Undone { pid, vanishes, segs } in undone {
            let fate = match self.group.members.get(&pid) {
                Some(member) if member.process.dead.load(Acquire) => Fate::Lost,
                _ if vanishes => Fate::Vanishes,
                _ if pid == owner && mode != Mode::Resume => Fate::CarriesOn,
                _ => Fate::Resumes,
            };
            let process = self.reel.track(self.host, pid).index;
            self.reel.outcome(process, Kind::Restore { since: segs.iter().filter_map(|seg| seg.first).min(), fate });
            let received = segs.iter().flat_map(|seg| &seg.received).copied();
            let stays = matches!(fate, Fate::Resumes | Fate::CarriesOn);
            let mut back: Vec<_> = received.filter(|message| stays && !withdrawn.contains(message)).collect();
            back.iter().for_each(|&message| self.reel.outcome(process, Kind::Redeliver { message }));
            back.retain(|message| self.reel.history.messages[*message as usize].from.is_none());
            self.reel.track(self.host, pid).redelivered.extend(back.into_iter().rev());
        }
    }
}

/// What a rollback takes from one process.
struct Undone {
    pid: Pid,
    vanishes: bool,
    segs: Vec<Followed>,
}

impl Reel {
    fn release(&mut self, message: Index) {
        self.outcome(self.history.messages[message as usize].to, Kind::Release { message });
    }

    /// Records an attempt that was rolled back before the tape could follow it.
    pub(super) fn stillborn<T>(&mut self, host: &dyn Host<T>, tape: &Tape, attempt: &Checkpoint<T>) {
        if let (Status::RolledBack(cause), true) = (attempt.status(), self.has_reserve()) {
            let checkpoint = self.introduce(host, attempt, String::new());
            let track = self.track(host, tape.owner);
            let (process, site) = (track.index, track.site.take());
            let since = Some(self.event(process, site, Kind::Check { checkpoint }));
            self.event(process, None, Kind::Rollback { checkpoint, cause: name(cause), reason: String::new() });
            let fate = if cause.is_transient() { Fate::Resumes } else { Fate::CarriesOn };
            self.event(process, None, Kind::Restore { since, fate });
        }
        self.end_attempt(host, tape);
    }

    fn end_attempt<T>(&mut self, host: &dyn Host<T>, tape: &Tape) {
        self.attempt = None;
        if !std::mem::replace(&mut self.due, true) {
            host.summon_writer(tape.id);
        }
    }
}
