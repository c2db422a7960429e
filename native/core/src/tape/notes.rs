//! What only a process itself can tell a tape: its name, its place in the source, and its state.

use super::draft::Draft;
use super::file::Tape;
use crate::base::{AtomicBool, Mutex, Pid};
use crate::state::Process;
use rewind_history::{Index, Kind, Site};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Arc, Weak};

/// How far back a receipt is compared with the stable messages that are back in the mailbox.
const LOOK_BACK: usize = 64;

#[derive(Clone)]
pub enum Note {
    Name(String),
    /// Where it takes its next step.
    At(Option<Site>),
    /// It has just consumed this message, in this state if it is a behaviour.
    Received {
        site: Option<Site>,
        message: String,
        state: Option<String>,
    },
    State(String),
    /// Why it is about to roll back.
    Reason(String),
}

/// The tapes that a process is on.
#[derive(Default)]
struct Taped {
    tapes: Mutex<Vec<Weak<Tape>>>,
    /// It has to be told, at its next sync, that it is being recorded.
    fresh: AtomicBool,
    /// It is a behaviour that hides nothing of its messages.
    shows_messages: AtomicBool,
}

impl<T> Process<T> {
    fn taped(&self) -> Option<&Taped> {
        self.observed.get()?.downcast_ref()
    }

    fn ensure_taped(&self) -> Option<&Taped> {
        self.observed.get_or_init(|| Box::new(Taped::default())).downcast_ref()
    }

    fn tapes(&self) -> Vec<Arc<Tape>> {
        let Some(taped) = self.taped() else { return Vec::new() };
        taped.tapes.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn add_tape(&self, tape: &Arc<Tape>) {
        let Some(taped) = self.ensure_taped() else { return };
        let mut tapes = taped.tapes.lock();
        tapes.retain(|known| known.strong_count() > 0 && known.as_ptr() != Arc::as_ptr(tape));
        tapes.push(Arc::downgrade(tape));
        taped.fresh.store(true, Release);
    }

    /// True once for each time that a tape has taken an interest in it.
    #[inline(always)]
    pub fn is_newly_recorded(&self) -> bool {
        self.taped().is_some_and(|taped| taped.fresh.load(Acquire) && taped.fresh.swap(false, AcqRel))
    }

    pub fn set_shows_messages(&self) {
        self.ensure_taped().inspect(|taped| taped.shows_messages.store(true, Release));
    }

    pub(super) fn shows_messages(&self) -> bool {
        self.taped().is_some_and(|taped| taped.shows_messages.load(Acquire))
    }

    /// False, without making the note, if no tape is running.
    pub fn note(&self, note: impl FnOnce() -> Option<Note>) -> bool {
        let mut tapes = self.tapes();
        tapes.retain(|tape| !tape.draft.lock().segs.is_empty());
        if !tapes.is_empty()
            && let Some(note) = note()
        {
            tapes.iter().for_each(|tape| tape.draft.lock().note(self.pid, note.clone()));
        }
        !tapes.is_empty()
    }

    /// An earlier recording that ends late must not replace the file of this one.
    pub(super) fn claim_path(&self, tape: &Arc<Tape>) {
        for known in self.tapes().iter().filter(|known| known.owner == self.pid && known.path == tape.path) {
            known.draft.lock().superseded = !Arc::ptr_eq(known, tape);
        }
    }

    /// Its own tapes that have no unsettled attempt, and are not yet as their files have them.
    pub fn ended_tapes(&self) -> Vec<Arc<Tape>> {
        let mut tapes = self.tapes();
        tapes.retain(|tape| tape.owner == self.pid && tape.is_unwritten());
        tapes
    }
}

impl Draft {
    fn note(&mut self, pid: Pid, note: Note) {
        let site = match &note {
            Note::At(site) | Note::Received { site, .. } => self.site(site.clone()),
            _ => None,
        };
        let has_room = self.has_room();
        let Some(track) = self.tracks.get_mut(&pid) else { return };
        match note {
            Note::Name(name) => self.name(pid, name),
            Note::At(_) => track.site = site,
            Note::Reason(reason) => track.reason = reason,
            Note::Received { message, state, .. } => {
                if let Some(event) = track.receipt.take() {
                    self.describe(pid, event, site, message, state);
                }
            }
            Note::State(_) if track.current.is_none() => {}
            Note::State(_) if !has_room => self.omit(1),
            Note::State(text) => {
                let (process, site) = (track.index, track.last_site);
                let text = self.charge(text);
                self.event(process, site, Kind::State { text });
            }
        }
    }

    fn describe(&mut self, pid: Pid, event: Index, site: Option<Index>, text: String, before: Option<String>) {
        let (text, before) = (self.charge(text), before.map(|state| self.charge(state)));
        let (Some(track), event) = (self.tracks.get_mut(&pid), &mut self.history.events[event as usize]) else {
            return;
        };
        (event.site, track.last_site) = (site, site);
        let Kind::Receive { message, state, .. } = &mut event.kind else { return };
        *state = before;
        let messages = &mut self.history.messages;
        // A stable message has no identity, so one that is received again is known by its text.
        let mut again = track.redelivered.iter().rev().take(LOOK_BACK);
        if messages[*message as usize].from.is_none()
            && let Some(back) = again.position(|earlier| messages[*earlier as usize].text == text)
        {
            let earlier = track.redelivered.remove(track.redelivered.len() - 1 - back);
            let received = track.current.and_then(|seg| self.segs.get_mut(&seg)?.received.last_mut());
            received.into_iter().for_each(|last| *last = earlier);
            if std::mem::replace(message, earlier) as usize + 1 == messages.len() {
                messages.pop();
            }
        } else {
            messages[*message as usize].text = text;
        }
    }
}
