//! The Rewind engine.
