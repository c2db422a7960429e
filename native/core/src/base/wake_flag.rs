//! How a process is woken. A wake-up may enter a mailbox only while the process is parked in an
//! instrumented receive: anywhere else, user code could receive it.

use super::sync::{AtomicU8, Mutex};
use std::sync::atomic::Ordering::SeqCst;

const NEWS: u8 = 1;
const PARKED: u8 = 2;
const WOKEN: u8 = 4;
const KEYED: u8 = 8;
/// The key is that of a call, whose reply may be handed over.
const CALLING: u8 = 16;

/// Parking without a key, and unparking unwoken, take no lock: every idle receive does both.
pub(crate) struct WakeFlag<T> {
    flags: AtomicU8,
    /// Whoever sends a wake-up holds this from before the flags say so until it has been sent.
    key: Mutex<Option<T>>,
}

impl<T> WakeFlag<T> {
    pub fn new() -> Self {
        WakeFlag { flags: AtomicU8::new(0), key: Mutex::new(None) }
    }

    /// The flags from before, unless `change` declines.
    fn update(&self, change: impl FnMut(u8) -> Option<u8>) -> Option<u8> {
        self.flags.fetch_update(SeqCst, SeqCst, change).ok()
    }

    fn park_as(&self, how: u8) -> bool {
        self.update(|flags| (flags & NEWS == 0).then_some(flags & WOKEN | PARKED | how)).is_some()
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
        if flags & (WOKEN | CALLING) != 0 {
            drop(self.key.lock());
        }
        flags & WOKEN != 0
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

    pub fn wake(&self, send: impl FnOnce(Option<&T>)) {
        // With the news set it cannot park, so one that is not parked now needs no wake-up.
        if self.flags.fetch_or(NEWS, SeqCst) & (PARKED | WOKEN) == PARKED {
            let key = self.key.lock();
            // It may have synced and parked anew since, and a reply must not follow this wake-up.
            if let Some(flags) =
                self.update(|flags| (flags & (PARKED | WOKEN) == PARKED).then_some(flags | WOKEN | NEWS))
            {
                send(key.as_ref().filter(|_| flags & KEYED != 0));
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

#[cfg(all(test, shuttle))]
mod tests {
    use super::*;
    use shuttle::thread::spawn;
    use std::sync::Arc;

    /// A process leaves a receive and makes a call, which is answered, while another thread wakes it.
    #[test]
    fn one_parking_gets_one_message_and_has_it_on_unparking() {
        shuttle::check_dfs(
            || {
                let (wake_flag, mailbox) = (Arc::new(WakeFlag::new()), Arc::new(AtomicU8::new(0)));
                assert!(wake_flag.park());
                let shared = (wake_flag.clone(), mailbox.clone());
                let waker = spawn(move || shared.0.wake(|_| _ = shared.1.fetch_add(1, SeqCst)));
                assert_eq!(u8::from(wake_flag.unpark()), mailbox.swap(0, SeqCst));
                wake_flag.set_news(false);
                if wake_flag.park_on(true, |key| *key = Some(7)) {
                    let handed = wake_flag.hand_over(|key| *key == 7, || _ = mailbox.fetch_add(1, SeqCst));
                    let woken = wake_flag.unpark();
                    assert!(!(handed && woken));
                    assert_eq!(u8::from(handed || woken), mailbox.swap(0, SeqCst));
                }
                waker.join().unwrap();
                assert_eq!(mailbox.load(SeqCst), 0);
            },
            None,
        );
    }
}
