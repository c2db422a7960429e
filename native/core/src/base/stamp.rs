//! A *stamp* says which step a bare call was sent in, and whether a rollback has undone that since.

use super::ids::Pid;
use super::sync::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};

/// A moment in the history of a process, whose type is `P`.
pub(crate) struct Stamp<P> {
    pub pid: Pid,
    pub process: Weak<P>,
    /// It falls in the last segment whose serial is no greater.
    pub serial: u64,
    undone: AtomicBool,
    /// It is undone, and its process has left the undone code.
    left: AtomicBool,
}

impl<P> Stamp<P> {
    pub fn is_undone(&self) -> bool {
        self.undone.load(Acquire)
    }

    pub fn is_left(&self) -> bool {
        self.left.load(Acquire)
    }
}

/// The stamps of one process that a rollback may have to mark.
pub(crate) struct Issued<P> {
    /// By serial.
    stamps: Vec<Weak<Stamp<P>>>,
    /// Those that have been undone since it fell behind.
    undone: Vec<Weak<Stamp<P>>>,
    /// It has been rolled back, and still runs the code that was undone.
    behind: bool,
}

impl<P> Default for Issued<P> {
    fn default() -> Self {
        Issued { stamps: Vec::new(), undone: Vec::new(), behind: false }
    }
}

impl<P> Issued<P> {
    pub fn issue(&mut self, pid: Pid, process: Weak<P>, serial: u64) -> Arc<Stamp<P>> {
        let (undone, left) = (AtomicBool::new(self.behind), AtomicBool::new(false));
        let stamp = Arc::new(Stamp { pid, process, serial, undone, left });
        if self.behind {
            self.undone.push(Arc::downgrade(&stamp));
            return stamp;
        }
        if self.stamps.len() == self.stamps.capacity() {
            self.stamps.retain(|stamp| stamp.strong_count() > 0);
        }
        self.stamps.push(Arc::downgrade(&stamp));
        stamp
    }

    /// The segments of the process from this serial on are about to be undone.
    pub fn fall_behind(&mut self, serial: u64) {
        self.behind = true;
        while let Some(last) = self.stamps.pop_if(|last| last.upgrade().is_none_or(|last| last.serial >= serial)) {
            last.upgrade().inspect(|stamp| stamp.undone.store(true, Release));
            self.undone.push(last);
        }
    }

    pub fn catch_up(&mut self) {
        self.behind = false;
        for stamp in std::mem::take(&mut self.undone).iter().filter_map(Weak::upgrade) {
            stamp.left.store(true, Release);
        }
    }

    pub fn is_behind(&self) -> bool {
        self.behind
    }
}
