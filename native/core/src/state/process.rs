//! What the engine knows of a process even while it is stable.

use super::group::Shared;
use crate::base::{
    AtomicBool, AtomicU8, AtomicU64, Awaited, CheckId, Host, Issued, Laggard, Mutex, Pid, PostId, Wake, WakeFlag,
};
use std::any::Any;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// Whether a process can be counted on to take its posts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Unknown = 0,
    /// It reads its mailbox with instrumented receives.
    Receiver = 1,
    /// A managed behaviour, which accepts a wake-up at any time.
    Server = 2,
}

/// What is known of a mailbox. One that is `BUFFERED` keeps messages in order only if the same
/// process puts them there, so what is released to it takes a worker, which flushes it first.
const UNASKED: u8 = 0;
const ASKED: u8 = 1;
const BUFFERED: u8 = 2;
const ORDERED: u8 = 3;

/// Its transaction is not run again while `older` is open, or for `limit` at most.
#[derive(Clone, Copy)]
pub(crate) struct StandingBack {
    pub older: CheckId,
    pub since: std::time::Instant,
    pub limit: std::time::Duration,
}

pub struct Process<T> {
    pub pid: Pid,
    /// Changed only under the lock of the group that it leaves or, if none, joins.
    pub(crate) group: Mutex<Option<Shared<T>>>,
    /// The last group that it began, to be used again if that has emptied.
    pub(crate) last_group: Mutex<Option<Shared<T>>>,
    pub(crate) wake_flag: WakeFlag<T>,
    role: AtomicU8,
    /// It has acknowledged its start, and has yet to enter its loop.
    is_starting: AtomicBool,
    mailbox: AtomicU8,
    serial: AtomicU64,
    was_attached: AtomicBool,
    handles: AtomicU64,
    /// Jobs in flight that carry its released messages. Nothing it sends may overtake them.
    pub(crate) relays: AtomicU64,
    /// Jobs in flight that carry released messages to it.
    pub(crate) incoming: AtomicU64,
    /// The processes that were dead by the time that a released message of theirs reached it.
    overtaken: Mutex<Vec<Pid>>,
    is_overtaken: AtomicBool,
    /// Changes once a released message of its has arrived in a real mailbox.
    pub(crate) releases: AtomicU64,
    /// Jobs in flight that run its hooks.
    pub(crate) hooks: AtomicU64,
    pub(crate) watched: AtomicBool,
    pub(crate) dead: AtomicBool,
    /// The janitor has it on its list.
    pub(crate) unwoken: AtomicBool,
    pub(crate) untracked: AtomicBool,
    /// It has learnt of a rollback and is still undoing its effects.
    pub(crate) restoring: AtomicBool,
    pub(crate) laggards: Mutex<Awaited>,
    /// The line that it has to wait in before it runs its transaction again, and the age of that.
    pub(crate) line: Mutex<Option<(Pid, CheckId)>>,
    pub(crate) standing_back: Mutex<Option<StandingBack>>,
    /// It has segments. Changed only under the lock of its group.
    pub(crate) speculative: AtomicBool,
    pub(crate) issued: Mutex<Issued<Self>>,
    /// The janitor's round in which it was last known to need watching.
    pub(crate) last_watched: AtomicU64,
    /// The host does not see its bare calls being sent.
    pub(crate) unwatchable: AtomicBool,
    /// What the observers of its groups keep about it, in a type of their own.
    pub(crate) observed: OnceLock<Box<dyn Any + Send + Sync>>,
}

impl<T> Process<T> {
    pub(crate) fn new(pid: Pid) -> Self {
        Process {
            pid,
            group: Mutex::new(None),
            last_group: Mutex::new(None),
            wake_flag: WakeFlag::new(),
            role: AtomicU8::new(Role::Unknown as u8),
            is_starting: AtomicBool::new(false),
            mailbox: AtomicU8::new(UNASKED),
            serial: AtomicU64::new(0),
            was_attached: AtomicBool::new(false),
            handles: AtomicU64::new(0),
            relays: AtomicU64::new(0),
            incoming: AtomicU64::new(0),
            overtaken: Mutex::default(),
            is_overtaken: AtomicBool::new(false),
            releases: AtomicU64::new(0),
            hooks: AtomicU64::new(0),
            watched: AtomicBool::new(false),
            dead: AtomicBool::new(false),
            unwoken: AtomicBool::new(false),
            untracked: AtomicBool::new(false),
            restoring: AtomicBool::new(false),
            laggards: Mutex::default(),
            line: Mutex::default(),
            standing_back: Mutex::default(),
            speculative: AtomicBool::new(false),
            issued: Mutex::default(),
            last_watched: AtomicU64::new(0),
            unwatchable: AtomicBool::new(false),
            observed: OnceLock::new(),
        }
    }

    /// The host has given the process a handle. True if that is not its first.
    pub fn attach(&self) -> bool {
        self.handles.fetch_add(1, AcqRel);
        self.was_attached.swap(true, AcqRel)
    }

    /// A handle has been freed. True if it was the last.
    pub fn detach(&self) -> bool {
        self.handles.fetch_sub(1, AcqRel) == 1
    }

    pub fn role(&self) -> Role {
        match self.role.load(Acquire) {
            1 => Role::Receiver,
            2 => Role::Server,
            _ => Role::Unknown,
        }
    }

    pub fn set_role(&self, role: Role) {
        self.role.store(role as u8, Release);
        if role != Role::Receiver {
            self.is_starting.store(false, Release);
        }
    }

    pub fn set_starting(&self) {
        self.is_starting.store(true, Release);
    }

    pub(crate) fn may_serve(&self) -> bool {
        self.is_starting.load(Acquire) || self.role() == Role::Server
    }

    /// True if the host has yet to [`Process::set_buffered`]. Until then it counts as buffered.
    pub fn suspect_buffers(&self) -> bool {
        let known = self.mailbox.load(Acquire);
        known == ASKED || known == UNASKED && self.mailbox.compare_exchange(UNASKED, ASKED, Release, Relaxed).is_ok()
    }

    pub fn set_buffered(&self, buffered: bool) {
        self.mailbox.store(if buffered { BUFFERED } else { ORDERED }, Release);
    }

    pub(crate) fn is_buffered(&self) -> bool {
        matches!(self.mailbox.load(Acquire), ASKED | BUFFERED)
    }

    /// While set, servers treat its calls as an outsider's.
    pub fn set_untracked(&self, untracked: bool) {
        self.untracked.store(untracked, Release);
    }

    pub fn set_unwatchable(&self, unwatchable: bool) {
        self.unwatchable.store(unwatchable, Release);
    }

    pub fn is_relaying(&self) -> bool {
        self.relays.load(Acquire) > 0
    }

    /// Whether a worker carries a message from it or to it.
    pub fn awaits_relays(&self) -> bool {
        self.is_relaying() || self.incoming.load(Acquire) > 0
    }

    /// Whether it has to wait for a worker, or to ask what was [`Process::overtaken`].
    pub fn expects_mail(&self) -> bool {
        self.incoming.load(Acquire) > 0 || self.is_overtaken.load(Acquire)
    }

    /// Gives, once, the processes whose signals of death have to go behind their messages.
    pub fn overtaken(&self) -> Vec<Pid> {
        let mut overtaken = self.overtaken.lock();
        self.is_overtaken.store(false, Release);
        std::mem::take(&mut overtaken)
    }

    fn note_overtaken(&self, dead: Pid) {
        let mut overtaken = self.overtaken.lock();
        if overtaken.last() != Some(&dead) {
            overtaken.push(dead);
        }
        self.is_overtaken.store(true, Release);
    }

    pub(crate) fn is_attached(&self) -> bool {
        self.was_attached.load(Acquire)
    }

    pub fn is_running_hooks(&self) -> bool {
        self.hooks.load(Acquire) > 0
    }

    /// Lets the engine wake the process, unless there is news that it must [`crate::Ops::sync`] first.
    pub fn park(&self) -> bool {
        self.wake_flag.park()
    }

    /// The same, with a key for the wake-up to carry, which `store` puts in place of the last.
    pub fn park_on(&self, store: impl FnOnce(&mut Option<T>)) -> bool {
        self.wake_flag.park_on(false, store)
    }

    /// True if a wake-up was sent since [`Process::park`].
    pub fn unpark(&self) -> bool {
        self.wake_flag.unpark()
    }

    pub fn has_news(&self) -> bool {
        self.wake_flag.has_news()
    }

    pub(crate) fn set_news(&self, news: bool) {
        self.wake_flag.set_news(news);
    }

    pub(crate) fn wake(&self, host: &dyn Host<T>, post: Option<PostId>) {
        self.wake_flag.wake(|key| host.wake(self.pid, Wake::Parked(key)));
        if self.role() == Role::Server {
            host.wake(self.pid, Wake::Server(post));
        }
    }

    pub(crate) fn last_serial(&self) -> u64 {
        self.serial.load(Relaxed)
    }

    /// Numbers its segments and the posts sent to it. Only under the lock of its group.
    pub(crate) fn next_serial(&self) -> u64 {
        let serial = self.serial.load(Relaxed) + 1;
        self.serial.store(serial, Relaxed);
        serial
    }

    /// The process that it has to wait for next, which stays the same until someone passes it.
    pub fn laggard(&self) -> Option<Laggard> {
        self.laggards.lock().first()
    }

    /// Goes past the last [`Process::laggard`]. With `for_all`, the others need not wait for it either.
    pub fn pass_laggard(&self, for_all: bool) {
        self.laggards.lock().pass(for_all);
    }
}

/// Released messages of `from` have reached these processes, perhaps behind the signal of its death.
pub(crate) fn after_delivery<'p, T: 'p>(
    host: &dyn Host<T>,
    from: Pid,
    receivers: impl IntoIterator<Item = &'p Process<T>>,
) {
    let mut receivers = receivers.into_iter().filter(|receiver| receiver.is_attached()).peekable();
    if receivers.peek().is_some() && !from.is_proxy() && !host.alive(from) {
        receivers.for_each(|receiver| receiver.note_overtaken(from));
    }
}
