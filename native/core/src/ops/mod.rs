//! The engine's operations, as methods of [`crate::Ops`], one file per concern.

mod calls;
mod chains;
mod close;
mod crowds;
mod effects;
mod engine;
mod inspect;
mod jobs;
mod last_words;
mod lifecycle;
mod limits;
mod lines;
mod mail;
mod news;
mod patrol;
mod queue;
mod serializable;
mod stamps;
mod stuck;
mod timers;
mod tracking;
mod waits;

pub use calls::Served;
pub use close::{Committed, Left};
pub use engine::{Engine, Ops};
pub use inspect::{Happening, HistoryEvent, Info};
pub use mail::{Intent, Place, Taken};
pub use news::{Item, News};
pub use timers::{LateStep, SegmentRef};
pub use waits::Blocked;
