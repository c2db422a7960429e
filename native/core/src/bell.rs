//! How a process is woken. A wake-up may enter a mailbox only while the process is parked in an
//! instrumented receive: anywhere else, user code could receive it.

use crate::sync::{AtomicU8, Mutex};
use crate::{Host, Pid, Wake};
use std::sync::atomic::Ordering::SeqCst;

const NEWS: u8 = 1;
const PARKED: u8 = 2;
const RUNG: u8 = 4;
const KEYED: u8 = 8;
/// The key is that of a call, whose reply may be handed over.
const CALLING: u8 = 16;

/// Parking without a key, and unparking unrung, take no lock: every idle receive does both.
pub(crate) struct Bell<T> {
    flags: AtomicU8,
    /// Whoever sends a wake-up holds this from before the flags say so until it has been sent.
    key: Mutex<Option<T>>,
}

impl<T> Bell<T> {
    pub fn new() -> Self {
        Bell { flags: AtomicU8::new(0), key: Mutex::new(None) }
    }

    /// The flags from before, unless `change` declines.
    fn update(&self, change: impl FnMut(u8) -> Option<u8>) -> Option<u8> {
        self.flags.fetch_update(SeqCst, SeqCst, change).ok()
    }

    fn park_as(&self, how: u8) -> bool {
        self.update(|flags| (flags & NEWS == 0).then_some(flags & RUNG | PARKED | how)).is_some()
    }

    pub fn park(&self) -> bool {
        self.park_as(0)
    }

    pub fn park_on(&self, calling: bool, store: impl FnOnce(&mut Option<T>)) -> bool {
        let mut key = self.key.lock();
        store(&mut key);
        self.park_as(if calling { KEYED | CALLING } else { KEYED })
    }

    /// Once this has returned, whatever was sent to the parked process is in its mailbox.
    pub fn unpark(&self) -> bool {
        let flags = self.flags.fetch_and(NEWS, SeqCst);
        if flags & (RUNG | CALLING) != 0 {
            drop(self.key.lock());
        }
        flags & RUNG != 0
    }

    pub fn hand_over(&self, is_call: impl FnOnce(&T) -> bool, deliver: impl FnOnce()) -> bool {
        let key = self.key.lock();
        let claim = |flags| (flags & (NEWS | PARKED | CALLING) == PARKED | CALLING).then_some(flags & !PARKED);
        let fits = key.as_ref().is_some_and(is_call) && self.update(claim).is_some();
        if fits {
            deliver();
        }
        fits
    }

    pub fn ring(&self, host: &dyn Host<T>, pid: Pid) {
        // With the news set it cannot park, so one that is not parked now needs no wake-up.
        if self.flags.fetch_or(NEWS, SeqCst) & (PARKED | RUNG) == PARKED {
            let key = self.key.lock();
            if let Some(flags) = self.update(|flags| (flags & (PARKED | RUNG) == PARKED).then_some(flags | RUNG)) {
                host.wake(pid, Wake::Parked(key.as_ref().filter(|_| flags & KEYED != 0)));
            }
        }
    }

    pub fn is_parked(&self) -> bool {
        self.flags.load(SeqCst) & PARKED != 0
    }

    pub fn has_news(&self) -> bool {
        self.flags.load(SeqCst) & NEWS != 0
    }

    pub fn set_news(&self, news: bool) {
        if news {
            self.flags.fetch_or(NEWS, SeqCst);
        } else {
            self.flags.fetch_and(!NEWS, SeqCst);
        }
    }
}
