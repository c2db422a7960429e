//! Which process an alias belongs to. The VM does not say, and a post needs a receiver.

use crate::vm::{atoms, from_pid, to_pid};
use dashmap::DashMap;
use rewind_core::Pid;
use rustler::{Encoder, Env, Error, NifResult, Resource, ResourceArc, Term};
use std::sync::LazyLock;

/// A local reference's numbers. Its node's name is left out, since starting distribution changes it.
type Key = [u8; 20];

static OWNERS: LazyLock<DashMap<Key, Pid>> = LazyLock::new(DashMap::default);

/// An entry lasts as long as its owner keeps this, so none outlives its process.
struct Entry(Key);

#[rustler::resource_impl]
impl Resource for Entry {}

impl Drop for Entry {
    fn drop(&mut self) {
        OWNERS.remove(&self.0);
    }
}

/// In the external format a reference gives the count of its 32-bit numbers, and ends with them.
fn key(alias: Term<'_>) -> Option<Key> {
    let bytes = alias.is_ref().then(|| alias.to_binary())?;
    let count = usize::from(u16::from_be_bytes([*bytes.get(2)?, *bytes.get(3)?]));
    let numbers = bytes.get(bytes.len().checked_sub(4 * count)?..)?;
    let mut key = Key::default();
    key.get_mut(..numbers.len())?.copy_from_slice(numbers);
    Some(key)
}

#[rustler::nif]
fn own_alias<'a>(env: Env<'a>, alias: Term<'a>) -> NifResult<ResourceArc<Entry>> {
    let key = key(alias).ok_or(Error::BadArg)?;
    OWNERS.insert(key, to_pid(env.pid().encode(env))?);
    Ok(ResourceArc::new(Entry(key)))
}

#[rustler::nif]
fn alias_owner<'a>(env: Env<'a>, alias: Term<'a>) -> Term<'a> {
    let owner = key(alias).and_then(|key| OWNERS.get(&key).map(|owner| *owner));
    owner.map_or_else(|| atoms::none().encode(env), |pid| from_pid(env, pid))
}
