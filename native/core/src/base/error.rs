//! Why an operation has changed nothing.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The process has been rolled back and does not know yet: [`crate::Ops::sync`].
    Rewound,
    /// The operation is for a speculative process, and this one is stable.
    Stable,
    /// Call again from a thread that may block.
    Heavy,
    NotOwner,
    Closed,
    NotResumable,
    /// A checkpoint that the step depends on forbids irreversible actions.
    Refused,
}
