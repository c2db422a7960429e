//! What a group has to know of its ties to other nodes. The protocol that keeps them supplies the type.

use crate::base::SegId;
use rustc_hash::FxHashSet;
use std::any::Any;

pub(crate) trait RemoteTies: Any + Send {
    /// Whether the node has promised not to undo the segment, nor to make it depend on anything more.
    fn is_sealed(&self, seg: SegId) -> bool;
    /// Whether one of the segments has sent to another node.
    fn has_exports_in(&self, segs: &FxHashSet<SegId>) -> bool;
    /// Whether the segment stands for one that is under a serializable checkpoint on another node.
    fn imports_serializable(&self, seg: SegId) -> bool;
    /// While a rollback from another node is carried out: the step that goes on with what it has seen.
    fn incoming_reader(&self) -> Option<SegId>;
    /// Segments may have gone, or checkpoints closed.
    fn note_change(&mut self);
    /// Takes over those of a group that is merged into this one.
    fn absorb(&mut self, other: Box<dyn RemoteTies>);
}
