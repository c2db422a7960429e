//! Speculative messages, and what they turn into once they are stable.

use super::ids::{Pid, SegId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Direct,
    /// The body names an alias of the receiver, which decides whether the message arrives.
    Alias,
    /// As `Direct`, for a caller that monitors the sender. If that dies first, the call has failed.
    Reply,
    /// Not a message: it tells the receiver that the sender has ended.
    Notice,
}

pub(crate) struct Post<T> {
    pub from: SegId,
    pub route: Route,
    /// The receiver has it in its view.
    pub seen: bool,
    /// The sender's `releases` when the post was last known to be behind all its stable messages.
    pub releases: u64,
    /// Its place among the sender's bare calls.
    pub time: u64,
    pub body: T,
}

/// A message on its way out of the engine.
pub enum Parcel<T> {
    To(Pid, T),
    /// The term names its own destination: an alias, a port or something on another node.
    Addressed(T),
}

/// What a stable post turns into. The real signal takes the place of a notice.
pub(crate) fn parcel<T>(to: Pid, route: Route, body: T) -> Option<Parcel<T>> {
    match route {
        Route::Direct | Route::Reply => Some(Parcel::To(to, body)),
        Route::Alias => Some(Parcel::Addressed(body)),
        Route::Notice => None,
    }
}
