//! Histories as files.

use crate::codec::{HEADER, body_length};
use crate::{Error, History, decode, encode};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Reads no more than the header promises, so an endless or huge file is refused at once.
pub fn read(path: &Path) -> Result<History, Error> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    (&mut file).take(HEADER as u64).read_to_end(&mut bytes)?;
    let length = body_length(&bytes)?;
    file.take(length + 1).read_to_end(&mut bytes)?;
    decode(&bytes)
}

pub fn write(path: &Path, history: &History) -> io::Result<()> {
    write_atomically(path, &encode(history)?)
}

/// A reader of `path` finds either what was there or all of `bytes`.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    // A rename would replace a link instead of its target, and a device such as /dev/null too.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let existing = fs::metadata(&path).ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return Err(io::Error::other("not a regular file"));
    }
    let draft = path.with_file_name(format!(".rewind-{}-{}.tmp", std::process::id(), SERIAL.fetch_add(1, Relaxed)));
    let mut file = File::create_new(&draft)?;
    let result = existing
        .map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))
        .and_then(|()| file.write_all(bytes))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, &path));
    if result.is_err() {
        let _ = fs::remove_file(&draft);
    }
    result
}
