//! Sends for a caller that has been killed on a dirty scheduler, where `enif_send` then refuses.
//! Only a thread that is not the emulator's may send in nobody's name.

use rustler::env::SavedTerm;
use rustler::{Encoder, LocalPid, OwnedEnv};
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, SyncSender, channel, sync_channel};

struct Order {
    to: LocalPid,
    env: OwnedEnv,
    message: SavedTerm,
    /// Dropped once the message has been sent.
    _pending: SyncSender<()>,
}

static ORDERS: LazyLock<Option<Sender<Order>>> = LazyLock::new(|| {
    let (orders, inbox) = channel::<Order>();
    let work = move || {
        for mut order in inbox {
            // A dead receiver is no error, as with `!`.
            let _ = order.env.send_and_clear(&order.to, |env| order.message.load(env));
        }
    };
    std::thread::Builder::new().name("rewind_courier".to_owned()).spawn(work).ok().map(|_| orders)
});

/// False if the thread cannot be had. That is better found out at loading than in a commit.
pub fn start() -> bool {
    ORDERS.is_some()
}

/// Blocks until the message is in the mailbox, so that nothing sent later can pass it.
pub fn send(to: LocalPid, message: impl Encoder) {
    let (env, (pending, sent)) = (OwnedEnv::new(), sync_channel(0));
    let order = Order { to, message: env.save(message), env, _pending: pending };
    if ORDERS.as_ref().is_some_and(|orders| orders.send(order).is_ok()) {
        let _ = sent.recv();
    }
}
