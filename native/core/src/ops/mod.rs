//! The engine's operations, as methods of [`crate::Ops`], one file per concern.

mod calls;
mod chains;
mod close;
mod crowds;
mod effects;
mod inspect;
mod last_words;
mod lifecycle;
#[path = "../group/limits.rs"]
mod limits;
mod mail;
mod news;
mod patrol;
mod queue;
mod serializable;
mod stuck;
mod timers;
mod tracking;
mod waits;

pub use calls::Served;
pub use close::{Committed, Left};
pub(crate) use crowds::Lines;
pub use effects::Hook;
pub use inspect::{Happening, HistoryEvent, Info};
pub(crate) use mail::ASKED;
pub use mail::{Intent, Place, Posted, Route, Taken};
pub use news::{Failure, Item, News, Receipt, Rewind};
pub(crate) use queue::Waiter;
pub(crate) use stuck::Standstill;
pub use timers::{Deed, Deputy};
pub use waits::Blocked;
pub(crate) use waits::Workers;
