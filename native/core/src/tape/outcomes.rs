//! Recording what becomes of segments: they turn stable or are undone.

use super::draft::{Draft, Followed, append};
use super::file::Tape;
use super::follow::Recorder;
use crate::base::{Cause, Host, Mode, Pid, SegId, Status};
use crate::state::{Checkpoint, Group, Origin, Step};
use rewind_history::{Index, Kind, Outcome};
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

impl<T> Recorder<'_, T> {
    pub fn let_through(&mut self, pid: Pid) {
        for id in self.group.members.get(&pid).into_iter().flat_map(|member| &member.segs) {
            let Some(followed) = self.draft.segs.get_mut(id) else { continue };
            let is_held = |message: Index| self.draft.history.messages[message as usize].held;
            let left = |(at, message): &mut (usize, Index)| is_held(*message) && !self.group.holds(*id, *at);
            let released: Vec<_> = followed.sent.extract_if(.., left).collect();
            released.into_iter().for_each(|(_, message)| self.draft.release(message));
        }
    }

    pub fn stable(&mut self, stable: &[SegId]) {
        let (mut checks, mut released) = (Vec::new(), Vec::new());
        for &id in stable {
            let Some(followed) = self.draft.unfollow(id) else { continue };
            checks.extend(self.group.segs.get(&id).and_then(|seg| seg.check()));
            released
                .extend(followed.sent.iter().filter(|(at, _)| self.group.holds(id, *at)).map(|(_, message)| *message));
        }
        checks.sort_unstable();
        released.sort_unstable();
        for checkpoint in checks.iter().filter_map(|id| self.draft.checks.get(id).copied()).collect::<Vec<_>>() {
            self.draft.outcome(self.draft.history.checkpoints[checkpoint as usize].owner, Kind::Settle { checkpoint });
        }
        released.into_iter().for_each(|message| self.draft.release(message));
        if self.draft.attempt.is_some_and(|attempt| checks.contains(&attempt)) {
            self.draft.settled = true;
            self.draft.segs.clear();
            self.draft.end_attempt(self.host, self.tape);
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
            let is_followed = segs.iter().any(|id| self.draft.segs.contains_key(id));
            undone.push((segs, vanishes, is_followed));
        }
        if !undone.iter().any(|(.., is_followed)| *is_followed) {
            return;
        }
        let ends_attempt = self.draft.attempt.is_some_and(|attempt| {
            self.group.checks.get(&attempt).is_some_and(|check| dead.binary_search(&check.start).is_ok())
        });
        // An owner that has failed and is sent back to its check has no followed segment.
        undone.retain(|(segs, vanishes, is_followed)| {
            let pid = segs[0].pid;
            *is_followed || pid == self.tape.owner || *vanishes && self.draft.tracks.contains_key(&pid)
        });
        let undone = undone.into_iter().map(|(segs, vanishes, _)| Undone {
            pid: segs[0].pid,
            vanishes,
            segs: segs.iter().filter_map(|id| self.draft.unfollow(*id)).collect(),
        });
        let undone: Vec<_> = undone.collect();
        if self.draft.has_reserve() {
            self.rollback(start, how, undone);
        } else {
            self.draft.omit(1 + undone.len());
        }
        if ends_attempt {
            self.draft.end_attempt(self.host, self.tape);
        }
    }

    fn rollback(&mut self, start: SegId, (cause, mode): (Cause, Mode), mut undone: Vec<Undone>) {
        let owner = start.pid;
        let check = self.group.segs.get(&start).and_then(|seg| seg.check());
        // Trouble on another node can send a process back to a forced checkpoint.
        let checkpoint = check.and_then(|check| self.checkpoint(check)).unwrap_or_else(|| {
            let owner = self.draft.track(self.host, owner).index;
            let forced = rewind_history::Checkpoint { owner, label: "forced".into(), attempt: 1, recorded: false };
            append(&mut self.draft.history.checkpoints, forced)
        });
        let track = self.draft.track(self.host, owner);
        let (process, site, reason) = (track.index, track.site.take(), std::mem::take(&mut track.reason));
        let reason = self.draft.charge(reason);
        self.draft.event(process, site, Kind::Rollback { checkpoint, cause: name(cause), reason });

        let withdrawn: FxHashSet<Index> = undone
            .iter()
            .flat_map(|undone| &undone.segs)
            .flat_map(|seg| &seg.sent)
            .map(|(_, message)| *message)
            .collect();
        undone.sort_by_cached_key(|undone| {
            (undone.pid != owner, self.draft.tracks.get(&undone.pid).map(|track| track.index))
        });
        for Undone { pid, vanishes, segs } in undone {
            let outcome = match self.group.members.get(&pid) {
                Some(member) if member.process.dead.load(Acquire) => Outcome::Lost,
                _ if vanishes => Outcome::Vanishes,
                _ if pid == owner && mode != Mode::Resume => Outcome::CarriesOn,
                _ => Outcome::Resumes,
            };
            let process = self.draft.track(self.host, pid).index;
            self.draft
                .outcome(process, Kind::Restore { since: segs.iter().filter_map(|seg| seg.first).min(), outcome });
            let received = segs.iter().flat_map(|seg| &seg.received).copied();
            let stays = matches!(outcome, Outcome::Resumes | Outcome::CarriesOn);
            let mut back: Vec<_> = received.filter(|message| stays && !withdrawn.contains(message)).collect();
            back.iter().for_each(|&message| self.draft.outcome(process, Kind::Redeliver { message }));
            back.retain(|message| self.draft.history.messages[*message as usize].from.is_none());
            self.draft.track(self.host, pid).redelivered.extend(back.into_iter().rev());
        }
    }
}

/// What a rollback takes from one process.
struct Undone {
    pid: Pid,
    vanishes: bool,
    segs: Vec<Followed>,
}

impl Draft {
    fn release(&mut self, message: Index) {
        self.outcome(self.history.messages[message as usize].to, Kind::Release { message });
    }

    /// Records an attempt that was rolled back before the tape could follow it.
    pub(super) fn record_unfollowed<T>(&mut self, host: &dyn Host<T>, tape: &Tape, attempt: &Checkpoint<T>) {
        if let (Status::RolledBack(cause), true) = (attempt.status(), self.has_reserve()) {
            let checkpoint = self.introduce(host, attempt, String::new());
            let track = self.track(host, tape.owner);
            let (process, site) = (track.index, track.site.take());
            let since = Some(self.event(process, site, Kind::Check { checkpoint }));
            self.event(process, None, Kind::Rollback { checkpoint, cause: name(cause), reason: String::new() });
            let outcome = if cause.is_transient() { Outcome::Resumes } else { Outcome::CarriesOn };
            self.event(process, None, Kind::Restore { since, outcome });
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
