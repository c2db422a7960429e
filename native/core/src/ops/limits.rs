//! The `timeout` of a checkpoint.

use super::engine::Ops;
use crate::base::{Cause, Error};
use crate::state::Checkpoint;

impl<T> Ops<'_, T> {
    /// Rolls the checkpoint back if it is still open.
    pub fn expire(&self, checkpoint: &Checkpoint<T>, cause: Cause) -> Result<(), Error> {
        self.in_group(&checkpoint.owner, |group| {
            if checkpoint.is_open() {
                self.afford(|| group.is_large())?;
                group.fail(self, checkpoint.id, cause);
            }
            Ok(())
        })
    }
}
