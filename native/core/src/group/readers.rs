//! Readers: serializable steps that have seen a process in a step that was undone since.

use crate::base::{Mode, Pid, SegId};
use crate::state::{Edge, Group};
use rustc_hash::FxHashSet;

impl<T> Group<T> {
    pub fn starts_serializable(&self, seg: SegId) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.imports_serializable(seg))
            || self.check_at(seg).is_some_and(|check| check.checkpoint.options.serializable)
    }

    /// The serializable step that goes on with what it has seen since `start`, which is being undone.
    pub fn reader_of(&self, start: SegId, mode: Mode) -> Option<SegId> {
        if start.pid.is_proxy() {
            return self.remote.as_ref()?.incoming_reader();
        }
        let carries_on = self.serializes && matches!(mode, Mode::CarryOn | Mode::Report);
        let before = self.members.get(&start.pid).filter(|_| carries_on)?.before(start)?;
        // Nearest first, so that a deep nest of serializable transactions is not walked each time.
        let is_serializable = self.starts_serializable(before)
            || self.enclosing(start).into_iter().any(|seg| self.starts_serializable(seg));
        is_serializable.then_some(before)
    }

    /// The reader has seen these processes in steps that are undone. No edge is left to show that,
    /// so the members keep it for as long as the reader is speculative.
    pub fn note_reader(&mut self, reader: SegId, read: impl Iterator<Item = Pid>) {
        let Some(seg) = self.segs.get_mut(&reader) else { return };
        // Even if they are all on other nodes, it is marked as one that others may depend on.
        let marks = seg.marks.get_or_insert_default();
        for pid in read.filter(|pid| *pid != reader.pid && !pid.is_proxy()) {
            if let Some(member) = self.members.get_mut(&pid).filter(|member| !member.readers.contains(&reader)) {
                member.readers.push(reader);
                marks.read.push(pid);
            }
        }
    }

    /// Readers that are undone in their turn leave what they have read to `heir`, and with it the
    /// steps that have come after them.
    pub fn inherit_reads(&mut self, heir: SegId, dead: &FxHashSet<SegId>) {
        for id in dead {
            let Some((seg, marks)) = self.segs.get(id).and_then(|seg| Some((seg, seg.marks.as_ref()?))) else {
                continue;
            };
            let read: FxHashSet<Pid> = marks.read.iter().copied().collect();
            let follows = |edge: &&Edge| !dead.contains(&edge.seg) && read.contains(&edge.seg.pid);
            for follower in seg.outs.iter().filter(follows).map(|edge| edge.seg).collect::<Vec<_>>() {
                self.link(heir, follower, false);
            }
            self.note_reader(heir, read.into_iter());
        }
    }

    pub fn forget_reader(&mut self, reader: SegId, read: &[Pid]) {
        for pid in read {
            if let Some(member) = self.members.get_mut(pid) {
                member.readers.retain(|known| *known != reader);
                self.touch(*pid);
            }
        }
    }

    /// Orders a segment that takes a step behind the readers of its process.
    pub fn follow_readers(&mut self, id: SegId) {
        for reader in self.members.get(&id.pid).map(|member| member.readers.clone()).unwrap_or_default() {
            self.link(reader, id, false);
        }
    }
}
