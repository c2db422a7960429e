//! A tape's history so far, within its limits, and what ties that to the engine's ids.

use crate::base::{CheckId, Host, Pid, PostId, SegId};
use crate::state::Checkpoint;
use rewind_history::{Event, History, Index, Kind, Message, Site};
use rustc_hash::FxHashMap;

/// Past either limit no more steps are recorded.
const MAX_STEPS: usize = 50_000;
const MAX_TEXT: usize = 16 << 20;
/// What becomes of those steps, and of each attempt, has as much room again.
const RESERVE: usize = 2;

/// A segment that the tape follows.
#[derive(Default)]
pub(super) struct Followed {
    /// It depends on the recorded checkpoint. Otherwise something that does depends on it.
    pub under: bool,
    /// How many of its incoming edges and of its events have been looked at.
    pub ins: usize,
    pub events: usize,
    pub first: Option<Index>,
    /// Its messages, each with the position of the event that sent it.
    pub sent: Vec<(usize, Index)>,
    pub received: Vec<Index>,
}

#[derive(Default)]
pub(super) struct Track {
    pub index: Index,
    /// The segment of its latest step, while that is followed.
    pub current: Option<SegId>,
    /// Where it is about to take a step, and where it took the last.
    pub site: Option<Index>,
    pub last_site: Option<Index>,
    /// Its latest step, if that is a receipt that it has not described yet.
    pub receipt: Option<Index>,
    /// Why it is about to roll back.
    pub reason: String,
    /// Stable messages that are back in its mailbox, the next one last.
    pub redelivered: Vec<Index>,
}

#[derive(Default)]
pub(super) struct Draft {
    pub history: History,
    pub segs: FxHashMap<SegId, Followed>,
    pub tracks: FxHashMap<Pid, Track>,
    pub checks: FxHashMap<CheckId, Index>,
    /// The message of each post.
    pub posts: FxHashMap<(Pid, PostId), Index>,
    sites: FxHashMap<Site, Index>,
    /// Destinations that are not local processes.
    others: FxHashMap<String, Index>,
    text: usize,
    /// The attempt that is unsettled.
    pub attempt: Option<CheckId>,
    /// There can be no further attempt.
    pub settled: bool,
    /// Its owner has begun another recording to the same file.
    pub superseded: bool,
    /// An attempt has ended, or anything has happened, since the file was written.
    pub due: bool,
    pub changed: bool,
}

pub(super) fn append<Item>(list: &mut Vec<Item>, item: Item) -> Index {
    list.push(item);
    (list.len() - 1) as Index
}

impl Draft {
    fn is_within(&self, factor: usize) -> bool {
        self.history.events.len() < factor * MAX_STEPS && self.text < factor * MAX_TEXT
    }

    pub fn has_room(&self) -> bool {
        self.is_within(1)
    }

    pub fn has_reserve(&self) -> bool {
        self.is_within(RESERVE)
    }

    /// Counts text that is going into the history.
    pub fn charge(&mut self, text: String) -> String {
        self.text += text.len();
        text
    }

    pub fn omit(&mut self, events: usize) {
        self.history.omitted += events as u64;
        self.changed |= events > 0;
    }

    pub fn track<T>(&mut self, host: &dyn Host<T>, pid: Pid) -> &mut Track {
        self.tracks.entry(pid).or_insert_with(|| {
            let pid = if pid.is_proxy() { "another node".into() } else { host.describe(pid) };
            let index = append(&mut self.history.processes, rewind_history::Process { pid, name: String::new() });
            Track { index, ..Track::default() }
        })
    }

    pub fn other(&mut self, destination: String) -> Index {
        *self.others.entry(destination).or_insert_with_key(|pid| {
            self.text += pid.len();
            append(&mut self.history.processes, rewind_history::Process { pid: pid.clone(), name: String::new() })
        })
    }

    pub fn name(&mut self, pid: Pid, name: String) {
        if let Some(index) = self.tracks.get(&pid).map(|track| track.index as usize)
            && self.history.processes[index].name.is_empty()
            && self.has_reserve()
        {
            self.history.processes[index].name = self.charge(name);
        }
    }

    pub fn site(&mut self, site: Option<Site>) -> Option<Index> {
        let site = site?;
        if !self.has_room() || self.sites.len() >= MAX_STEPS {
            return self.sites.get(&site).copied();
        }
        Some(*self.sites.entry(site).or_insert_with_key(|site| {
            self.text += site.module.len() + site.function.len();
            append(&mut self.history.sites, site.clone())
        }))
    }

    pub fn checkpoint(&mut self, id: CheckId, checkpoint: rewind_history::Checkpoint) -> Index {
        *self.checks.entry(id).or_insert_with(|| {
            self.text += checkpoint.label.len();
            append(&mut self.history.checkpoints, checkpoint)
        })
    }

    pub fn message(&mut self, message: Message) -> Index {
        self.text += message.text.len();
        append(&mut self.history.messages, message)
    }

    pub fn event(&mut self, process: Index, site: Option<Index>, kind: Kind) -> Index {
        self.changed = true;
        append(&mut self.history.events, Event { process, site, kind })
    }

    /// Records what has become of earlier steps, if there is room.
    pub fn outcome(&mut self, process: Index, kind: Kind) {
        if self.has_reserve() {
            self.event(process, None, kind);
        } else {
            self.omit(1);
        }
    }

    pub fn unfollow(&mut self, id: SegId) -> Option<Followed> {
        if let Some(track) = self.tracks.get_mut(&id.pid).filter(|track| track.current == Some(id)) {
            (track.current, track.receipt) = (None, None);
        }
        self.segs.remove(&id)
    }

    pub fn introduce<T>(&mut self, host: &dyn Host<T>, checkpoint: &Checkpoint<T>, label: String) -> Index {
        let owner = self.track(host, checkpoint.owner()).index;
        let (attempt, recorded) = (checkpoint.options.attempt, self.attempt == Some(checkpoint.id));
        self.checkpoint(checkpoint.id, rewind_history::Checkpoint { owner, label, attempt, recorded })
    }
}
