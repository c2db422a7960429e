//! Identifiers.

/// A local process, as the host numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Pid(pub u64);

impl Pid {
    /// No host numbers a process with all of these bits.
    const PROXY: u64 = 1 << 63 | 0xF;

    /// A process that was never alive.
    pub const NOBODY: Pid = Pid(Pid::PROXY);

    pub fn proxy(serial: u64) -> Pid {
        Pid(Pid::PROXY | serial << 4)
    }

    /// Whether the engine has made it up, to stand for something on another node.
    pub fn is_proxy(self) -> bool {
        self.0 & Pid::PROXY == Pid::PROXY
    }
}

/// A checkpoint. Later checkpoints have greater ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CheckId(pub u64);

/// A restore point of one process. Later points are greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Point(pub u64);

/// A speculative message, numbered per receiver in order of sending, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PostId(pub u64);

/// A segment. Ids are never reused, so an edge to a removed segment just leads nowhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SegId {
    pub pid: Pid,
    pub serial: u64,
}

impl SegId {
    /// Whether undoing `self` is sure to undo `other`, by program order alone.
    pub(crate) fn precedes(self, other: SegId) -> bool {
        self.pid == other.pid && self.serial <= other.serial
    }
}

/// A call as its caller and server know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallId {
    pub caller: Pid,
    /// Tells the call from the caller's others.
    pub token: u64,
}

/// A recording, as the host numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TapeId(pub u64);
