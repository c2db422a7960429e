//! The semantics of G. Vidal, *From Reversible Computation to Checkpoint-Based Rollback Recovery for
//! Message-Passing Concurrent Programs* (FACS 2023, arXiv 2309.04873), one function per rule.
//!
//! This crate is the oracle for the engine's tests, so it shares no code with the engine and takes no
//! shortcut: it logs every speculative step and undoes one step at a time.
//!
//! | module | in the paper |
//! | --- | --- |
//! | [`local`] | the local semantics, which the paper leaves open |
//! | [`standard`] | the standard semantics |
//! | [`reversible`] | the uncontrolled reversible semantics of the appendix |
//! | [`rollback`] | the rollback semantics, its projections `sta` and `rev`, and the repairs |
//!
//! The paper's `rollback` operator resumes at the `check`. Rewind calls that `restart`, and so does
//! [`Op`]; [`Op::Rollback`] is the form that carries on after the call.

pub mod generate;
pub mod local;
pub mod reversible;
pub mod rollback;
pub mod standard;

pub use local::{Op, Pid, Program, State, Tag, Tau, Value};
