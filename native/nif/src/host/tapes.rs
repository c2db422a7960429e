//! The tapes of the node, which the engine names by their ids.

use parking_lot::Mutex;
use rewind_core::{Pid, Tape, TapeId};
use rustler::{Resource, ResourceArc};
use std::collections::BTreeMap;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

pub struct TapeRef(pub Arc<Tape>);

// As for a process's handle.
impl UnwindSafe for TapeRef {}
impl RefUnwindSafe for TapeRef {}

#[rustler::resource_impl]
impl Resource for TapeRef {}

static TAPES: Mutex<BTreeMap<TapeId, Weak<Tape>>> = Mutex::new(BTreeMap::new());

pub fn create(path: PathBuf, owner: Pid) -> ResourceArc<TapeRef> {
    let mut tapes = TAPES.lock();
    let id = TapeId(tapes.last_key_value().map_or(0, |(last, _)| last.0 + 1));
    let tape = Arc::new(Tape::new(id, path, owner));
    tapes.retain(|_, tape| tape.strong_count() > 0);
    tapes.insert(id, Arc::downgrade(&tape));
    ResourceArc::new(TapeRef(tape))
}

pub fn find(id: TapeId) -> Option<ResourceArc<TapeRef>> {
    let tape = TAPES.lock().get(&id)?.upgrade()?;
    Some(ResourceArc::new(TapeRef(tape)))
}

pub fn is_any() -> bool {
    TAPES.lock().values().rev().any(|tape| tape.strong_count() > 0)
}
