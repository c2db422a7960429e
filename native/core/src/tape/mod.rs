//! Recording: a *tape* collects what happens under every attempt of one checkpoint.
//!
//! The engine frees a segment as soon as it is stable or undone, so a tape copies events as they are
//! logged, with their terms turned into bounded text. Lock order: a group, a tape's draft, a
//! process's list of tapes. The file is written under no lock but the tape's `writer`.

mod draft;
mod file;
mod follow;
mod notes;
mod observer;
mod outcomes;

pub use file::Tape;
pub use notes::Note;
pub use rewind_history::Site;
